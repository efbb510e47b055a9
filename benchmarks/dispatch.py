"""Our dispatch against the full-space optimal power flow: one site, the daemon's re-plan, and a whole siting.

Run as `python -m benchmarks.dispatch [ieee33] [enwl]`. Each side has a process of its own, so that its peak memory
is its own. On the ENWL feeder the peer takes minutes and several GB, and one solve of it serves both rows.
"""

import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from .measure import FEEDERFLEX, SHARED, best_seconds, chosen_parts, own_peak_mb, print_rows, run_command

IEEE33, ENWL = (SHARED / "cases" / name for name in ("ieee33.toml", "enwl.toml"))
ENWL_BATTERY = {"name": "b1", "bus": "702", "kwh": 1311, "kw": 264}
"""The best single battery on that feeder."""

REPLANS = 12


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_mb: float
    objective: float | None = None


def peer(path: Path, bus: str, basis: str, repeats: int) -> Run:
    """Solve only: building the problem is not counted."""
    from feederflex.study.loading import load_study

    from .full_space import FullSpace

    problem = FullSpace(load_study(path), [bus], basis=basis)
    answers = [problem.solve() for _ in range(repeats)]
    return Run(min(one.solve_seconds for one in answers), own_peak_mb(), answers[0].objective)


def one_site(path: Path, bus: str, basis: str, repeats: int) -> Run:
    """From idle batteries each time, with every power flow and the final check. The first solve builds the problem."""
    from feederflex.dispatch.horizon import Site
    from feederflex.planning.task import Task
    from feederflex.study.loading import load_study

    task, sites = Task.of(load_study(path), basis), [Site("b1", bus)]
    objective = task.solve(sites).objective
    return Run(best_seconds(lambda: task.solve(sites), repeats), own_peak_mb(), objective)


def warm_replan() -> Run:
    """The median of re-plans a step apart, forecast included. The battery is each time 1 % from where it should be."""
    from feederflex.controller.loop import ControlLoop, Replanner
    from feederflex.controller.loop.plan import PlanRequest
    from feederflex.study.loading import load_study

    study = load_study(ENWL).revised(batteries=[ENWL_BATTERY])
    replan, history = Replanner(study), ControlLoop(study).history()
    now, energy_kwh, seconds = datetime(2024, 6, 12, 9, tzinfo=UTC), ENWL_BATTERY["kwh"] / 4, []
    for number in range(1 + REPLANS):
        began = time.perf_counter()
        plan = replan(PlanRequest(now, "schedule", {"b1": energy_kwh}, history))
        seconds.append(time.perf_counter() - began)
        now += study.step
        energy_kwh = plan.energy_kwh("b1", now.timestamp()) * (1 + 0.01 * (-1) ** number)
    return Run(statistics.median(seconds[1:]), own_peak_mb())


def whole_siting() -> Run:
    with tempfile.TemporaryDirectory() as folder:
        usage = run_command([*FEEDERFLEX, "plan", ENWL, "--out", folder])
    if usage.status:
        raise SystemExit(f"plan {ENWL} ended with status {usage.status}")
    return Run(usage.seconds, usage.peak_mb)


def _apart(work: Callable[..., Run], *arguments: object) -> Run:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _row(work: str, ours: Run, theirs: Run, target: str = "") -> list[str]:
    gap = "" if ours.objective is None else f"{100 * (ours.objective / theirs.objective - 1):+.5f}"
    times = [f"{ours.seconds:.3f}", f"{theirs.seconds:.3f}", f"{theirs.seconds / ours.seconds:.1f}"]
    return [work, *times, target, f"{ours.peak_mb:.0f}", f"{theirs.peak_mb:.0f}", gap]


def ieee33() -> list[list[str]]:
    rows = []
    for basis in ("fourier", "steps"):
        runs = (_apart(side, IEEE33, "33", basis, 7) for side in (one_site, peer))
        rows.append(_row(f"One site, IEEE 33, {basis}", *runs, "10"))
    return rows


def enwl() -> list[list[str]]:
    site = (ENWL, ENWL_BATTERY["bus"], "steps", 1)
    ours, replan, siting, theirs = (
        _apart(one_site, *site),
        _apart(warm_replan),
        whole_siting(),
        _apart(peer, *site),
    )
    return [
        _row("One site, ENWL", ours, theirs),
        _row("Warm re-plan, ENWL", replan, theirs, "100"),
        _row("Siting over all ENWL buses, whole command", siting, theirs, "4"),
    ]


def main() -> None:
    header = [
        "Work",
        "Ours, s",
        "Peer, s",
        "Times faster",
        "Target",
        "Ours, MB",
        "Peer, MB",
        "Objective gap, %",
    ]
    print_rows(header, [row for part in chosen_parts(__doc__, [ieee33, enwl]) for row in part()])


if __name__ == "__main__":
    main()
