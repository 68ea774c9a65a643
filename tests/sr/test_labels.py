import pytest

from pathloom import InputError, Link, Network
from sr import MAX_PATHS, LabelPlan, path_binding, shared_bindings
from sr.numbering import Numbering

PAIR = Network("ab", [Link(0, 1, 1e6), Link(0, 1, 1e6), Link(1, 0, 1e6)])


def test_small_ids_and_ports_can_be_read_from_their_labels():
    plan = LabelPlan(PAIR, node_ids=[3, 5], ports=[2, 7, 2])
    assert plan.node_labels == (16003, 16005)
    assert plan.adjacency_labels == (24002, 24007, 24002)


def test_a_hardware_datapath_id_keeps_its_label_in_any_company_and_any_process():
    dpid = 0x0000_AABB_CCDD_EEFF
    labels = {LabelPlan(PAIR, [dpid, other]).node_labels[0] for other in (1, 9000, 2**63)}
    assert labels == {196117}


def test_labels_of_every_kind_are_distinct_and_fit_twenty_bits():
    ids = [0, 7999, 8000, *range(2**40, 2**40 + 2000)]
    ports = [1, 65999, 66000, 0xFFFFFF00]
    network = Network(map(str, ids), [Link(0, 1, 1e6)] * len(ports))
    plan, shared = LabelPlan(network, ids, ports), shared_bindings()
    labels = [*plan.node_labels, *plan.adjacency_labels, *(shared[key] for key in range(5000))]
    labels += path_binding(0), path_binding(MAX_PATHS - 1)
    assert len(set(labels)) == len(labels)
    assert min(labels) >= 16
    assert max(labels) < 2**20


def test_a_node_label_takes_one_of_two_parallel_links():
    assert LabelPlan(PAIR).next_link(0, 1) == 0
    assert LabelPlan(PAIR.with_links(weight=[2, 1, 1])).next_link(0, 1) == 1
    assert LabelPlan(PAIR.without_links([2])).next_link(1, 0) is None


@pytest.mark.parametrize(
    "arguments", [{"node_ids": [1, 1]}, {"node_ids": [1]}, {"ports": [1, 1, 1]}, {"ports": [1]}]
)
def test_ambiguous_ids_are_refused(arguments):
    with pytest.raises(InputError, match="of its own"):
        LabelPlan(PAIR, **arguments)


def test_running_out_of_labels_is_an_error():
    numbering = Numbering(range(10, 13))
    assert {numbering[key] for key in "abcabc"} == {10, 11, 12}
    with pytest.raises(InputError, match="in use"):
        numbering["d"]
    with pytest.raises(InputError, match="number"):
        path_binding(MAX_PATHS)
