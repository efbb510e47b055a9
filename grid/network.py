"""The one network model: nodes, admittances, sources, and loads and generators between pairs of nodes.

A node is one conductor at one bus. Quantities are in volts, amps and siemens. A balanced network has one
node a bus, at the line-to-line voltage, so that V times conj(I) is the power of all three phases; its line
currents are then |I| / sqrt(3).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from .arrays import Complexes, Floats, Ints

GROUND = -1

Pair = tuple[int, int]
"""The two nodes that a load, generator or battery lies between. The second may be `GROUND`."""

Port = tuple[Pair, ...]
"""Pairs that share a power equally."""


@dataclass(frozen=True, eq=False)
class Branch:
    """A linear element. `nodes` lists its conductors terminal by terminal; `y_siemens` is over those."""

    name: str
    kind: Literal["line", "switch", "transformer", "reactor", "capacitor", "shunt"]
    nodes: Ints
    y_siemens: Complexes
    terminals: int = 2
    code: str = ""
    length_km: float | None = None
    rating_amps: Floats | None = None
    """Line current allowed in each conductor (inf where none). Only what a file or study states."""


@dataclass(frozen=True, eq=False)
class Source:
    """A voltage behind an admittance. With no admittance it holds its nodes at that voltage."""

    name: str
    nodes: Ints
    emf_v: Complexes
    y_siemens: Complexes | None = None


@dataclass(frozen=True)
class VoltageModel:
    """How power follows voltage: shares of constant impedance, current and power."""

    zip_p: tuple[float, float, float] = (0.0, 0.0, 1.0)
    zip_q: tuple[float, float, float] = (0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Element:
    """A load (positive when consuming) or a generator (positive when producing), at its rating."""

    name: str
    kind: Literal["load", "generator"]
    port: Port
    base_v: float
    """The voltage across each pair at which it takes its rated power."""
    kw: float
    kvar: float = 0.0
    model: VoltageModel = VoltageModel()
    shape: str | None = None
    v_set_pu: float | None = None
    """A generator that holds its voltage, with reactive power within `kvar_range`."""
    kvar_range: tuple[float, float] = (-float("inf"), float("inf"))


@dataclass(frozen=True, eq=False)
class Shape:
    """A network file's own repeating profile, from midnight: factors on the rating, or kW if `actual`."""

    row_minutes: float
    p: Floats
    q: Floats | None = None
    actual: bool = False


@dataclass(frozen=True, eq=False)
class Network:
    name: str
    balanced: bool
    buses: tuple[str, ...]
    node_bus: Ints
    node_phase: tuple[str, ...]
    """`a`, `b`, `c` or `n`."""
    base_v: Floats
    """Nominal voltage of each node: to ground, or line to line in a balanced network."""
    branches: tuple[Branch, ...]
    sources: tuple[Source, ...]
    elements: tuple[Element, ...]
    frequency_hz: float = 50.0
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Buses of the file that closed switches of no impedance have merged into one of `buses`."""
    files: tuple[Path, ...] = ()
    """Every file that was read."""
    notes: tuple[str, ...] = ()
    """What the reader inferred, repaired or could not model."""
