"""Rules that tie addresses to switches. No other part knows of hosts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from controller.compiler.pipeline import SPECIFIC, Admit, Table, ipv4
from controller.compiler.state import Fabric, Host, PlacedRouting
from controller.rules import Flow, Output, Rules, SetField, gather
from pathloom import Splits


def compile_hosts(
    fabric: Fabric, hosts: Iterable[Host], routing: PlacedRouting | None = None
) -> Rules:
    """Admit each host's packets at its port, and lead packets for it to its switch."""
    by_address = {host.ip: host for host in sorted(hosts) if host.dpid in fabric.node_of}
    sources = _transit_reads_source(fabric, routing)
    return gather(rule for host in by_address.values() for rule in _host(fabric, host, sources))


def _transit_reads_source(fabric: Fabric, routing: PlacedRouting | None) -> bool:
    """Whether a rule past the ingress may ask where a packet entered; the answer costs rules."""
    if any(wire.label_room < 1 for wire in fabric.links):
        return True
    if routing is None or not isinstance(routing.routing, Splits):
        return False
    return bool((routing.routing.src >= 0).any())


def _host(fabric: Fabric, host: Host, sources: bool) -> Iterator[tuple[int, Flow]]:
    label = fabric.label(host.dpid)
    entered, leaves = (SetField("reg3", label),), (SetField("reg1", label),)
    at_port, to_host = ipv4(in_port=host.port, ipv4_src=host.ip), ipv4(ipv4_dst=host.ip)
    deliver = (SetField("eth_dst", host.mac.lower()), Output(host.port))
    yield host.dpid, Flow(Table.ADMIT, Admit.KNOWN_HOST, at_port, entered, Table.DESTINATION)
    yield host.dpid, Flow(Table.DESTINATION, SPECIFIC, to_host, deliver)

    elsewhere = [Flow(Table.DESTINATION, SPECIFIC, to_host, leaves, Table.REQUEST)]
    if sources:
        from_host = ipv4(ipv4_src=host.ip)
        elsewhere.append(Flow(Table.SOURCE, SPECIFIC, from_host, entered, Table.DESTINATION))
    for dpid in fabric.switches:
        if dpid != host.dpid:
            yield from ((dpid, flow) for flow in elsewhere)
