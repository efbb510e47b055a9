"""Synthetic demand whose parts are known, and small studies made of it."""

import numpy as np
import pandas as pd

HALF_HOUR = pd.Timedelta(minutes=30)


def steps(first, days, zone="UTC", step=HALF_HOUR):
    start = pd.Timestamp(first, tz=zone)
    return pd.date_range(start, start + pd.DateOffset(days=days), freq=step, inclusive="left")


def pattern_kw(times):
    """An evening peak by the local clock, on a base that is lower at weekends."""
    hours = (times.hour + times.minute / 60).to_numpy()
    return 1000 + 600 * np.exp(-(((hours - 18) / 2) ** 2)) - 200 * (times.dayofweek >= 5)


def sun_kw(times, peak_kw=500):
    hours = (times.hour + times.minute / 60).to_numpy()
    return peak_kw * np.maximum(np.cos((hours - 12) * np.pi / 12), 0).round(9)


def wander(count, memory, seed=0):
    """A first-order autoregression of unit variance."""
    values = np.random.default_rng(seed).standard_normal(count)
    for step in range(1, count):
        values[step] = memory * values[step - 1] + (1 - memory**2) ** 0.5 * values[step]
    return values


def demand_kw(times, noise_kw=0.0, memory=0.9, seed=0):
    return pd.Series(pattern_kw(times) + noise_kw * wander(len(times), memory, seed), times)


TWO_BUSES = """function mpc = two_buses
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
1 3 0 0 0 0 1 1 0 11 1 1.1 0.9;
2 1 1 0.2 0 0 1 1 0 11 1 1.1 0.9;
];
mpc.gen = [
1 0 0 20 -20 1 10 1 20 -20 0 0 0 0 0 0 0 0 0 0 0;
];
mpc.branch = [
1 2 0.1 0.1 0 0 0 0 0 0 1 -360 360;
];
"""


def two_bus_study(folder, load_kw, generation_kw=None, generator=(), **tables):
    """A load behind 0.1 + 0.1j pu on 10 MVA, with a battery that is to cut each day's import peak."""
    from feederflex.study.loading import load_study

    def profile(series):
        return {"file": series.rename("kw").to_frame(), "unit": "kW"}

    (folder / "two_buses.m").write_text(TWO_BUSES)
    document = {
        "network": {"file": str(folder / "two_buses.m")},
        "time": {"step_minutes": 30},
        "technology": {"round_trip_efficiency": 0.81, "depth_of_discharge": 0.8, "cost_per_kwh": 0},
        "objective": {"services": ["peak"], "peak_direction": "import"},
        "batteries": [{"name": "b1", "bus": "2", "kwh": 1500, "kw": 600}],
        "loads": [{"profile": profile(load_kw)}],
    }
    if generation_kw is not None:
        document["generators"] = [
            {"name": "farm", "bus": "2", "profile": profile(generation_kw), **dict(generator)}
        ]
    for name, table in tables.items():
        document[name] = document.get(name, {}) | table if isinstance(table, dict) else table
    return load_study(document)
