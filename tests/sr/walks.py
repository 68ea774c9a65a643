"""Seeded paths, long ones above all."""


def random_path(network, rng, src=None):
    """A self-avoiding walk of at least one link, as link indices."""
    node = rng.randrange(len(network.nodes)) if src is None else src
    seen, links = {node}, []
    while not links or rng.random() > 0.05:
        onward = [int(k) for k in network.out_links(node) if network.links[k].dst not in seen]
        if not onward:
            break
        links.append(rng.choice(onward))
        node = network.links[links[-1]].dst
        seen.add(node)
    return tuple(links)
