"""The integer decisions: which buses get a battery, and how many modules each has (eq. 8-9)."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from scipy.sparse.csgraph import depth_first_order

from ....grid.topology import Topology
from ....study.study import Study

Quantity = Literal["kwh", "kw"]
Sizes = Mapping[str, Mapping[Quantity, float]]
"""By bus, of the batteries that a relaxed answer uses."""

WHOLE = 1e-3
"""A count of modules this close to a whole number is one."""


@dataclass(frozen=True)
class Group:
    """`count` of these buses get a battery. The relaxation may spread them over all."""

    buses: tuple[str, ...]
    count: int


@dataclass(frozen=True)
class Range:
    bus: str
    quantity: Quantity
    lowest: float = 0.0
    highest: float = math.inf


@dataclass(frozen=True)
class Node:
    """A part of the search space."""

    groups: tuple[Group, ...]
    ranges: tuple[Range, ...] = ()

    @property
    def buses(self) -> list[str]:
        return [bus for group in self.groups for bus in group.buses]


class Choices:
    """Neighbouring buses are alike, so the search halves stretches of feeder instead of fixing single buses."""

    def __init__(self, study: Study) -> None:
        self._study, technology = study, study.settings.technology
        network, topology = study.network, Topology(study.network)
        walks = (
            depth_first_order(topology.graph, root, return_predecessors=False) for root in topology.roots
        )
        rank = {network.buses[bus]: number for number, bus in enumerate(itertools.chain(*walks))}
        areas = study.areas or [(bus,) for bus in sorted(study.candidates, key=rank.__getitem__)]
        self._area = {bus: number for number, area in enumerate(areas) for bus in area}
        self._buses = tuple(sorted(self._area, key=lambda bus: (self._area[bus], rank[bus])))
        modules: dict[Quantity, float | None] = {"kwh": technology.module_kwh, "kw": technology.module_kw}
        self._modules: dict[Quantity, float] = {key: size for key, size in modules.items() if size}

    def roots(self) -> list[Node]:
        """A battery may have no size, so their number needs deciding only where a site has a price."""
        settings = self._study.settings
        most = min(settings.plan.max_batteries, self._room(self._buses))
        counts = range(1, most + 1) if settings.technology.cost_per_site else [most]
        return [Node((Group(self._buses, count),)) for count in counts]

    def _room(self, buses: tuple[str, ...]) -> int:
        return len({self._area[bus] for bus in buses})

    def children(self, node: Node, sizes: Sizes) -> list[Node]:
        """Parts of the node that leave out no allowed answer, but do leave out this one. None if it is allowed."""
        spread = {group: self._surplus(group, sizes) for group in node.groups}
        if any(spread.values()):
            group = max(spread, key=spread.__getitem__)
            rest = tuple(other for other in node.groups if other != group)
            return [replace(node, groups=(*rest, *parts)) for parts in self._halves(group, sizes)]
        broken: list[tuple[float, str, Quantity]] = [
            (abs(size - round(size / module) * module), bus, quantity)
            for bus, quantity, size, module in self._counts(sizes)
            if abs(size / module - round(size / module)) > WHOLE
        ]
        if not broken:
            return []
        _, bus, quantity = max(broken)
        module = self._modules[quantity]
        below = math.floor(sizes[bus][quantity] / module) * module
        sides = Range(bus, quantity, highest=below), Range(bus, quantity, lowest=below + module)
        return [replace(node, ranges=(*node.ranges, side)) for side in sides]

    def _counts(self, sizes: Sizes) -> Iterator[tuple[str, Quantity, float, float]]:
        return ((bus, key, sizes[bus][key], module) for bus in sizes for key, module in self._modules.items())

    def _largest(self, group: Group, sizes: Sizes) -> list[str]:
        """The buses of the group that keep their batteries, if the largest do."""
        by_area: dict[int, str] = {}
        for bus in sorted((bus for bus in group.buses if bus in sizes), key=lambda bus: -sizes[bus]["kw"]):
            by_area.setdefault(self._area[bus], bus)
        return list(by_area.values())[: group.count]

    def _surplus(self, group: Group, sizes: Sizes) -> float:
        kept = self._largest(group, sizes)
        return sum(sum(sizes[bus].values()) for bus in group.buses if bus in sizes and bus not in kept)

    def _halves(self, group: Group, sizes: Sizes) -> list[tuple[Group, ...]]:
        """Cut between areas if there are several, with about half the power on each side; share the count."""
        buses, area = group.buses, self._area
        before = [0.0, *itertools.accumulate(sizes[bus]["kw"] if bus in sizes else 0.0 for bus in buses)]
        cuts = [n for n in range(1, len(buses)) if area[buses[n - 1]] != area[buses[n]]]
        cut = min(
            cuts or range(1, len(buses)),
            key=lambda n: (abs(before[n] - before[-1] / 2), abs(n - len(buses) / 2)),
        )
        sides = buses[:cut], buses[cut:]
        return [
            tuple(Group(side, count) for side, count in zip(sides, counts, strict=True) if count)
            for counts in ((first, group.count - first) for first in range(group.count + 1))
            if all(count <= self._room(side) for side, count in zip(sides, counts, strict=True))
        ]

    def sited(self, node: Node, sizes: Sizes) -> Node:
        """A guess: each group's batteries at the buses where the relaxation put most."""
        buses = sorted(bus for group in node.groups for bus in self._largest(group, sizes))
        return Node(tuple(Group((bus,), 1) for bus in buses))

    def rounded(self, node: Node, sizes: Sizes, threshold: float) -> Node:
        """A guess: every size in whole modules, rounded up from this share of one."""
        ranges = []
        for bus, quantity, size, module in self._counts(sizes):
            count = math.ceil(size / module - threshold)
            ranges.append(Range(bus, quantity, count * module, count * module))
        return Node(tuple(group for group in node.groups if set(group.buses) & set(sizes)), tuple(ranges))
