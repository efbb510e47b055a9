"""Small synthetic networks, built without a file."""

from functools import cache

import numpy as np

from feederflex.grid.network import GROUND, Branch, Element, Network, Source, VoltageModel
from feederflex.grid.readers import read_network

from .opendss import CASES

VOLTS = 10e3


@cache
def own_case(name):
    return read_network(CASES / f"{name}.dss")


def balanced(lines, elements):
    """Buses 0, 1... at 10 kV, from (start, end, ohms); an ideal source holds bus 0."""
    size = 1 + max(max(start, end) for start, end, _ in lines)
    branches = tuple(
        Branch(f"line.{index}", "line", np.array([start, end]), np.array([[1, -1], [-1, 1]]) / complex(ohms))
        for index, (start, end, ohms) in enumerate(lines)
    )
    source = Source("source", np.array([0]), np.array([VOLTS + 0j]))
    buses, base_v = tuple(map(str, range(size))), np.full(size, VOLTS)
    return Network(
        "synthetic", True, buses, np.arange(size), ("a",) * size, base_v, branches, (source,), elements
    )


def load(bus, kw, kvar=0.0):
    return Element(f"load{bus}", "load", ((bus, GROUND),), VOLTS, kw, kvar)


def random_network(seed, buses, loops):
    """Three coupled phases, a source behind an impedance, and ZIP loads and generators in wye and delta."""
    rng = np.random.default_rng(seed)
    ends = [(rng.integers(max(0, bus - 4), bus), bus) for bus in range(1, buses)]
    ends += [rng.choice(buses, 2, replace=False) for _ in range(loops)]
    branches = []
    for index, (start, end) in enumerate(ends):
        y = np.linalg.inv((np.eye(3) + rng.uniform(0, 0.5)) * complex(*rng.uniform(0.2, 6, 2)) / buses)
        nodes = np.concatenate([3 * start + np.arange(3), 3 * end + np.arange(3)])
        branches.append(Branch(f"line.{index}", "line", nodes, np.block([[y, -y], [-y, y]])))
    elements = []
    for index in range(3 * buses):
        bus, (phase, other), delta = (
            int(rng.integers(buses)),
            rng.permutation(3)[:2].tolist(),
            rng.random() < 0.3,
        )
        pair = (3 * bus + phase, 3 * bus + other if delta else GROUND)
        model = VoltageModel(*(tuple(rng.dirichlet(np.ones(3))) for _ in "pq"))
        kind, (kw, kvar) = "load" if rng.random() < 0.7 else "generator", rng.uniform(0, 2000, 2) / buses
        elements.append(Element(f"e{index}", kind, (pair,), VOLTS * 3 ** (delta / 2), kw, kvar / 3, model))
    source = Source(
        "source", np.arange(3), VOLTS * np.exp(-2j * np.pi / 3 * np.arange(3)), np.eye(3) / (0.1 + 0.5j)
    )
    return Network(
        name="synthetic",
        balanced=False,
        buses=tuple(f"b{bus}" for bus in range(buses)),
        node_bus=np.repeat(np.arange(buses), 3),
        node_phase=("a", "b", "c") * buses,
        base_v=np.full(3 * buses, VOLTS),
        branches=tuple(branches),
        sources=(source,),
        elements=tuple(elements),
    )
