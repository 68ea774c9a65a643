import random

import pytest

from pathloom import InputError, Link, Network
from sr import LabelPlan, encode, relay
from tests.networks import random_network
from tests.sr.walks import random_path


def expand(plan, node, label):
    """The links that one label leads over."""
    network = plan.network
    if label not in plan.node_labels:
        return [int(k) for k in network.out_links(node) if plan.adjacency_labels[k] == label]
    links, target = [], plan.node_labels.index(label)
    while node != target:
        links.append(plan.next_link(node, target))
        node = network.links[links[-1]].dst
    return links


def fewest_labels(plan, links):
    """Breadth-first search over every label at every position after the first link."""
    labels = plan.node_labels + plan.adjacency_labels
    reached, count = {1}, 0
    while len(links) not in reached:
        count += 1
        for start in list(reached):
            for label in labels:
                way = expand(plan, plan.network.links[links[start]].src, label)
                if tuple(way) == links[start : start + len(way)]:
                    reached.add(start + len(way))
    return max(count, 1)


def cases(seed):
    network = random_network(seed, nodes=14, extra=4 + 2 * seed)
    plan, rng = LabelPlan(network), random.Random(seed)
    return [(plan, random_path(network, rng)) for _ in range(10)]


@pytest.mark.parametrize("seed", range(12))
def test_no_shorter_stack_forces_the_path(seed):
    for plan, links in cases(seed):
        (stack,) = encode(plan, links, depth=99)
        fewest = fewest_labels(plan, links)
        assert len(stack.labels) == fewest
        assert (len(encode(plan, links)) == 1) == (fewest <= 3)


@pytest.mark.parametrize(("cut", "binding"), [(encode, 1), (relay, 0)])
@pytest.mark.parametrize("depth", [1, 2, 3])
def test_stacks_spell_the_path_within_their_depth(cut, binding, depth):
    for plan, links in (case for seed in range(12) for case in cases(seed)):
        stacks = cut(plan, links, depth)
        assert sum((stack.links for stack in stacks), ()) == links
        assert all(len(stack.labels) + binding == depth for stack in stacks[:-1])
        assert 1 <= len(stacks[-1].labels) <= depth
        for stack in stacks:
            way = [stack.links[0]]
            for label in stack.labels:
                way += expand(plan, plan.network.links[way[-1]].dst, label)
            assert tuple(way) == stack.links


@pytest.mark.parametrize(
    ("links", "cause"),
    [([0, 0], "jumps from b to a"), ([0, 1], "visits a twice"), ([2], "link 2"), ([-1], "link -1")],
)
def test_what_is_not_a_path_is_refused(links, cause):
    plan = LabelPlan(Network("ab", [Link(0, 1, 1e6), Link(1, 0, 1e6)]))
    with pytest.raises(InputError, match=cause):
        encode(plan, links)
