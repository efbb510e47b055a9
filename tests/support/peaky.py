"""A study on disk whose answer is known: a cheap, lossless battery against a peak, behind a line with no losses."""

from tests.support.small import two_bus

PER_KW_DAY = 1.0
MOST_KW = 200

STUDY = f"""\
network.file = "two_bus.m"
time.step_minutes = 60
technology = {{ round_trip_efficiency = 1, cost_per_kwh = 1, cost_per_kw = 0, cost_per_site = 0 }}
objective = {{ services = ["peak"], peak_per_kw_year = {365 * PER_KW_DAY} }}
plan.max_kw = {MOST_KW}

[[loads]]
match = "*"
profile = {{ file = "day.csv", unit = "kW", row_minutes = 60 }}
"""


def write_day(folder, extra_kw):
    """1,000 kW, and more for one hour."""
    (folder / "day.csv").write_text("load\n" + "1000\n" * 18 + f"{1000 + extra_kw}\n" + "1000\n" * 5)


def peaky(folder, extra_kw=600):
    folder.mkdir(parents=True, exist_ok=True)
    two_bus(folder)
    write_day(folder, extra_kw)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def benefit(extra_kw):
    """The battery flattens the day as far as its power allows. It costs next to nothing."""
    return PER_KW_DAY * min(MOST_KW, extra_kw * 23 / 24)
