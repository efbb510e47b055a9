"""Fifty synthetic feeders: in one process, on a separately started Dask cluster, and with a worker killed.

Run as `python -m benchmarks.cluster [--feeders N]`. It exits 1 if any answer differs from the serial run's.
"""

import argparse
import csv
import json
import math
import random
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .measure import FEEDERFLEX, Usage, print_rows, run_command

WORKERS, TARGET, ESTATE = 2, 1.5, 10_000

STUDY = """\
network.file = "feeder.dss"
time.step_minutes = 60
technology = { cost_per_kwh = 150, cost_per_kw = 50, cost_per_site = 0 }
objective = { services = ["loss", "peak"], peak_per_kw_year = 200 }

[[loads]]
match = "*"
profile = { file = "day.csv", unit = "pu", row_minutes = 60 }
"""


def write_feeder(folder: Path, seed: int, buses: int = 120) -> Path:
    """A random unbalanced low-voltage tree with a house on every third bus, and a day with an evening peak."""
    chance = random.Random(seed)
    lines = [
        "New Circuit.synthetic basekv=11 pu=1.03 bus1=grid MVAsc3=200 MVAsc1=200",
        "New Transformer.tx phases=3 buses=[grid b0] conns=[delta wye] kvs=[11 0.4] kvas=[315 315] xhl=4",
        "New Linecode.cable nphases=3 r1=0.3 x1=0.08 r0=0.9 x0=0.25 c1=0 c0=0 units=km",
    ]
    for bus in range(1, buses):
        parent, km = chance.randrange(max(0, bus - 8), bus), chance.uniform(0.005, 0.015)
        lines.append(f"New Line.l{bus} bus1=b{parent} bus2=b{bus} linecode=cable length={km:.4f} units=km")
        if bus % 3 == 0:
            node, kw = f"b{bus}.{chance.randint(1, 3)}", chance.uniform(1, 4)
            lines.append(f"New Load.h{bus} bus1={node} phases=1 kv=0.23 kw={kw:.2f} pf=0.95")
    hour, width = chance.uniform(17, 20), chance.uniform(1, 2.5)
    day = (0.35 + 0.65 * math.exp(-(((step - hour) / width) ** 2)) for step in range(24))
    folder.mkdir(parents=True)
    (folder / "feeder.dss").write_text("\n".join([*lines, "Set voltagebases=[11 0.4]", "Calcvoltagebases\n"]))
    (folder / "day.csv").write_text("load\n" + "".join(f"{share:.4f}\n" for share in day))
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@contextmanager
def dask_cluster(scratch: Path, count: int = WORKERS) -> Iterator[tuple[str, list[subprocess.Popen[bytes]]]]:
    """Dask's own commands on loopback: the address, and the scheduler's process followed by the workers'.

    Nothing restarts a worker that is killed.
    """
    from distributed import Client

    scratch.mkdir(parents=True)
    contact = scratch / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", scratch]
    with ExitStack() as stack:
        processes = []
        for words in (["scheduler", "--port", "0"], *[worker] * count):
            command = [sys.executable, "-m", "dask", *words, *common, "--scheduler-file", contact]
            process = subprocess.Popen(
                command, cwd=scratch, stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        while not contact.exists():
            if processes[0].poll() is not None:
                raise RuntimeError("the scheduler did not start")
            time.sleep(0.05)
        with Client(scheduler_file=str(contact), set_as_default=False) as client:
            client.wait_for_workers(count, timeout=120)
            address = client.scheduler.address
        yield address, processes


@contextmanager
def killing(process: subprocess.Popen[bytes], out: Path, after: int) -> Iterator[list[int]]:
    """Kill the process once so many studies are finished. The list then gets how many were."""
    ended, finished = threading.Event(), []

    def watch() -> None:
        while not ended.wait(0.05):
            if (count := len(list(out.glob("*/record.json")))) >= after:
                process.kill()
                return finished.append(count)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield finished
    finally:
        ended.set()
        watcher.join()


def answers(out: Path) -> list[tuple[object, ...]]:
    """In rank order, each study's row but for its time, and all of its plan and schedule."""
    with (out / "portfolio.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return [
        (
            row | {"seconds": "", "status": ""},
            json.loads((out / row["folder"] / "plan.json").read_bytes()),
            (out / row["folder"] / "schedule.csv").read_bytes(),
        )
        for row in rows
    ]


def _plan(studies: Path, out: Path, *options: str) -> Usage:
    usage = run_command([*FEEDERFLEX, "plan", studies, "--no-report", "--out", out, *options])
    if usage.status:
        sys.exit(f"plan {' '.join(options)} ended with status {usage.status}")
    return usage


def _print_sizing(runs: dict[str, Usage], feeders: int, out: Path) -> None:
    """Start-up is spread over the feeders, so the estimate errs on the slow side."""
    each = runs["serial"].seconds / feeders
    efficiency = min(runs["serial"].seconds / runs["cluster"].seconds / WORKERS, 1.0)
    megabytes = sum(path.stat().st_size for path in out.rglob("*.*")) / feeders * ESTATE / 1e6
    print(
        f"{ESTATE:,} such feeders at {each:.2f} s each and {efficiency:.0%} efficiency: {megabytes:,.0f} MB of "
        f"results, and about {runs['serial'].peak_mb:.0f} MB of memory a worker. Beyond {WORKERS} workers this "
        "is an extrapolation; scale it by the `seconds` of your own feeders.\n"
    )
    hours = [(count, each * ESTATE / 3600 / max(count * efficiency, 1)) for count in (1, 2, 8, 32)]
    print_rows(["Workers", "Hours"], [(count, f"{time:.2f}") for count, time in hours])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeders", type=int, default=50)
    feeders = parser.parse_args().feeders
    with tempfile.TemporaryDirectory() as folder:
        scratch, studies = Path(folder), Path(folder, "studies")
        for seed in range(feeders):
            write_feeder(studies / f"feeder{seed:02}", seed)
        runs = {"serial": _plan(studies, scratch / "serial")}
        with dask_cluster(scratch / "dask") as (address, processes):
            runs["cluster"] = _plan(studies, scratch / "cluster", "--scheduler", address)
            with killing(processes[-1], scratch / "killed", feeders // 2) as finished:
                runs["killed"] = _plan(studies, scratch / "killed", "--scheduler", address)
        if not finished or finished[0] == feeders:
            sys.exit("the run ended before a worker could be killed; use more feeders")
        same = {name: answers(scratch / name) == answers(scratch / "serial") for name in runs}
        labels = "one process", f"{WORKERS} workers", f"{WORKERS} workers, one killed after {finished[0]}"
        speed_up = {name: runs["serial"].seconds / usage.seconds for name, usage in runs.items()}
        print_rows(
            [f"{feeders} synthetic feeders", "Seconds", "Speed-up", "Command's peak MB", "Same answers"],
            [
                (label, f"{one.seconds:.1f}", f"{speed_up[name]:.2f}", f"{one.peak_mb:.0f}", same[name])
                for label, (name, one) in zip(labels, runs.items(), strict=True)
            ],
        )
        print(f"Target: {TARGET} times faster: {'met' if speed_up['cluster'] >= TARGET else 'NOT met'}.\n")
        _print_sizing(runs, feeders, scratch / "serial")
    sys.exit(not all(same.values()))


if __name__ == "__main__":
    main()
