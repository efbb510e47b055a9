"""Time and memory of whole commands, for a usual study and for one ten times as large.

The feeders and meter readings are synthetic. Run as `python -m benchmarks.scaling [--no-plan]`.
"""

import argparse
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from .measure import FEEDERFLEX, print_rows, run_command

USUAL_BUSES, USUAL_METERS = 1_000, 100
STEPS_A_YEAR = 365 * 96

STUDY = """\
network.file = "feeder.dss"
objective.services = ["loss", "peak"]

[[loads]]
match = "*"
profile = { file = "meters.csv", unit = "kW" }
"""


def write_study(folder: Path, factor: int) -> None:
    """A random three-phase tree at 11 kV, and a year of 15-minute readings for each of its loads."""
    import numpy as np
    import pandas as pd
    from pyarrow import csv, table

    buses, meters, random = USUAL_BUSES * factor, USUAL_METERS * factor, np.random.default_rng(0)
    lines = [
        "New Circuit.synthetic basekv=11 pu=1.03 bus1=b0 MVAsc3=250 MVAsc1=250",
        "New Linecode.cable nphases=3 r1=0.2 x1=0.1 r0=0.6 x0=0.3 c1=0 c0=0 units=km",
    ]
    for bus in range(1, buses):
        parent = random.integers(max(0, bus - 20 * factor), bus)
        lines.append(f"New Line.l{bus} bus1=b{parent} bus2=b{bus} linecode=cable length=0.08 units=km")
    for meter, bus in enumerate(random.choice(np.arange(1, buses), meters, replace=False)):
        lines.append(
            f"New Load.m{meter} bus1=b{bus}.{meter % 3 + 1} phases=1 kv=6.35 kw={30 / factor} pf=0.95"
        )
    folder.mkdir()
    (folder / "feeder.dss").write_text("\n".join([*lines, "Set voltagebases=[11]", "Calcvoltagebases", ""]))
    (folder / "study.toml").write_text(STUDY)

    days = np.arange(STEPS_A_YEAR) / 96
    shape = (0.65 - 0.3 * np.cos(2 * np.pi * (days - 0.25))) * (0.85 + 0.15 * np.cos(2 * np.pi * days / 365))
    readings_kw = 30 / factor * shape[:, None] * random.uniform(0.5, 1.5, (STEPS_A_YEAR, meters))
    times = pd.date_range("2023-01-01", periods=STEPS_A_YEAR, freq="15min")
    columns = {f"m{meter}": column for meter, column in enumerate(readings_kw.round(3).T)}
    csv.write_csv(table({"time": times.strftime("%Y-%m-%d %H:%M"), **columns}), folder / "meters.csv")


def _flow_until(last: str) -> list[str]:
    return ["flow", "--to", last, "--max-voltage-rows", "0"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-plan", action="store_true", help="measure only `flow`")
    cases = [
        ("read a year, `flow` for a day", (1, _flow_until("2023-01-01")), (10, _flow_until("2023-01-01"))),
        ("read a year, `flow` for 10 days", (1, _flow_until("2023-01-10")), (10, _flow_until("2023-01-10"))),
        ("usual feeder, 10 and 100 days", (1, _flow_until("2023-01-10")), (1, _flow_until("2023-04-10"))),
    ]
    if not parser.parse_args().no_plan:
        cases.append(("`plan`, every bus a candidate", (1, ["plan"]), (10, ["plan"])))
    print(
        f"Usual: {3 * USUAL_BUSES:,} nodes and {USUAL_METERS} meters. Large: ten times both, or the days.\n"
    )
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        # In a process of its own: a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1) as pool:
            list(pool.map(write_study, [Path(scratch, "1"), Path(scratch, "10")], [1, 10]))
        for label, *runs in cases:
            usual, large = (
                run_command(
                    [*FEEDERFLEX, *words, f"{scratch}/{factor}/study.toml", "--out", f"{scratch}/out"]
                )
                for factor, words in runs
            )
            if usual.status or large.status:
                sys.exit(f"{label}: exit statuses {usual.status} and {large.status}")
            seconds = (usual.seconds, large.seconds, large.seconds / usual.seconds)
            memory = (f"{usual.peak_mb:.0f}", f"{large.peak_mb:.0f}", f"{large.peak_mb / usual.peak_mb:.1f}")
            rows.append([label, *(f"{value:.1f}" for value in seconds), *memory])
    print_rows(["Work", "Usual s", "Large s", "Ratio", "Usual MB", "Large MB", "Ratio"], rows)


if __name__ == "__main__":
    main()
