"""Studies small enough to solve by hand, and the bundled IEEE 33 case."""

import numpy as np

from feederflex.study.loading import load_study
from tests.support.paths import EXAMPLES
from tests.support.studies import following, hourly

IEEE33 = EXAMPLES / "ieee33" / "study.toml"
BASE_KW = 10_000

IDEAL = {
    "round_trip_efficiency": 1.0,
    "depth_of_discharge": 1.0,
    "cost_per_kwh": 0,
    "cost_per_kw": 0,
}

EVENING_KW = [1000.0] * 18 + [1600.0] * 2 + [1000.0] * 4
"""A flat day with a peak of 600 kW more for two hours."""


def two_bus(folder, load_kw=EVENING_KW, *, r_pu=1e-6, x_pu=1e-6, technology=None, objective=None, **tables):
    """One load behind one line from a 1 pu source; by default a free, ideal battery against the peak."""
    path = folder / "two_bus.m"
    path.write_text(
        "function mpc = two_bus\nmpc.version = '2';\nmpc.baseMVA = 10;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 1 0 0 0 1 1 0 11 1 1.1 0.9];\n"
        "mpc.gen = [1 0 0 20 -20 1 10 1 20 -20];\n"
        f"mpc.branch = [1 2 {r_pu} {x_pu} 0 0 0 0 0 0 1 -360 360];\n"
    )
    content = {
        "network": {"file": path},
        "time": {"step_minutes": 60} | tables.pop("time", {}),
        "loads": [following(hourly(load=np.asarray(load_kw)), "kW")],
        "technology": IDEAL | (technology or {}),
        "objective": {"services": ["peak"], "discount_rate": 0} | (objective or {}),
    }
    return load_study(content | tables, folder=folder)


def ieee33(*overrides):
    """By the hour, which is four times quicker than the study's own step."""
    return load_study(IEEE33, ["time.step_minutes=60", *overrides])
