"""examples/own-algorithm, installed as a user would, beside an unchanged Pathloom."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pathloom import read_network
from pathloom.client import Client

EXAMPLE = Path(__file__).parents[2] / "examples" / "own-algorithm"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    source = shutil.copytree(EXAMPLE, folder / "source")
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-build-isolation", "--no-index"]
    subprocess.run([*pip, "--target", folder / "site", source], check=True)
    return {"PYTHONPATH": str(folder / "site")}


def run(env, *words):
    command = [sys.executable, "-m", "pathloom", *words, "--json"]
    return json.loads(subprocess.check_output(command, env=os.environ | env))


def test_it_is_in_solve_with_its_flag_and_in_compare(installed):
    solved = run(installed, "solve", "abilene", "-a", "greedy", "--power", "8")
    assert (solved["algorithm"], solved["routing"]["kind"]) == ("greedy", "paths")
    assert solved["lower_bound"] <= solved["mlu"] < 0.9
    compared = run(installed, "compare", "abilene", "-a", "greedy", "-a", "ecmp")
    rows = {row["algorithm"]: row for row in compared["results"]}
    assert rows["greedy"]["mlu"] < rows["ecmp"]["mlu"]


@pytest.mark.parametrize("framework", ["os-ken"], indirect=True)
def test_the_live_controller_installs_its_paths(installed, start_live):
    env = installed | {"PATHLOOM_ALGORITHM": "greedy", "PATHLOOM_AUTO": "0"}
    live = start_live(read_network("diamond-uneven"), env=env, delay=False)
    with Client(live.url) as client:
        answer = client.optimize([("s1", "s4", 1e6)])
        assert (answer["algorithm"], answer["state"]) == ("greedy", "installed")
        assert answer["planned_mlu"] == pytest.approx(0.5)
    assert live.lab.ping(0, 3)
