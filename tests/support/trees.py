"""Synthetic resistive trees, small enough to enumerate."""

import numpy as np

from feederflex.study.loading import load_study
from tests.support.small import IDEAL
from tests.support.studies import following, hourly


def tree_study(folder, tree, shape, *, extra_lines=(), technology=None, **tables):
    """`tree` gives each bus's parent, resistance in pu on 10 MVA and peak kW. `shape` has four steps a day."""
    buses = "".join(f"; {bus} 1 {kw / 1e3} 0 0 0 1 1 0 11 1 1.1 0.9" for bus, (_, _, kw) in tree.items())
    lines = [*((parent, bus, r_pu) for bus, (parent, r_pu, _) in tree.items()), *extra_lines]
    branches = "; ".join(f"{one} {other} {r_pu} 1e-6 0 0 0 0 0 0 1 -360 360" for one, other, r_pu in lines)
    path = folder / "tree.m"
    path.write_text(
        "function mpc = tree\nmpc.version = '2';\nmpc.baseMVA = 10;\nmpc.gen = [1 0 0 20 -20 1 10 1 20 -20];\n"
        f"mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9{buses}];\nmpc.branch = [{branches}];\n"
    )
    content = {
        "network": {"file": path},
        "time": {"step_minutes": 360},
        "loads": [following(hourly(load=np.repeat(shape, 6)))],
        "technology": IDEAL | (technology or {}),
        "objective": {"services": ["loss"]},
    }
    return load_study(content | tables, folder=folder)
