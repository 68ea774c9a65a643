import pytest

from pathloom import read_network, routing_from_json
from pathloom.client import Client
from topologies import wait_until


@pytest.mark.parametrize("framework", ["ryu"], indirect=True)
def test_all_hosts_reach_each_other_under_an_untrained_model(start_live, tmp_path):
    (config := tmp_path / "ngr.toml").write_text("[options]\niterations = 0\n")
    network = read_network("abilene")
    env = {"PATHLOOM_CONFIG": str(config), "PATHLOOM_AUTO": "1"}
    live = start_live(network, "ngr", env=env, delay=False)
    with Client(live.url) as client:

        def installed(links):
            now = client.routing()
            return now if (now["algorithm"], len(now["links"])) == ("ngr", links) else None

        before = wait_until(lambda: installed(30), "NGR's paths", timeout_s=60)
        assert "untrained" in before["notes"][0]
        paths = routing_from_json(before["routing"])
        assert len(paths) == 12 * 11
        live.lab.wait_ready()

        longest = max(paths, key=lambda path: len(path.links))
        trace = client.trace(live.lab.ip(longest.src), live.lab.ip(longest.dst))
        assert len(trace["hops"]) == len(longest.links) + 1

        live.lab.set_link_up(network.out_links(network.index("KSCYng"))[0], False)
        after = wait_until(lambda: installed(28), "paths around the failure", timeout_s=30)
        assert after["details"]["reused"]
        live.lab.wait_ready()
