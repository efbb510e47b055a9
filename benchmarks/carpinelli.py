"""Carpinelli et al.'s CIGRE low-voltage case, with and without screening, beside their Tables 7 to 9.

An individual takes seconds, so by default each search is cut short. `--individuals 260` is the paper's effort;
`--paper-sizes` adds its caps of 12 kWh a phase and 440 kWh in all, with up to 14 batteries. Both take hours.
"""

import argparse
import time

from feederflex.dispatch.solve import Dispatch
from feederflex.planning.methods.ga import propose
from feederflex.planning.methods.ga.fitness import present_cost
from feederflex.planning.methods.ga.screens import allocation_sets
from feederflex.planning.task import Task
from feederflex.planning.workers import Serial
from feederflex.study.loading import load_study

from .measure import EXAMPLES, print_rows

STUDY = EXAMPLES / "cigre_lv" / "study.toml"
PAPER_SIZES = ["ga.max_modules_per_phase=3", "plan.total_kwh=440", "plan.max_batteries=14"]
TABLE_8 = {
    "voltage": [10, 11, 16, 18, 19, 21, 29, 30, 40, 41],
    "unbalance": [9, 10, 11, 15, 16, 18, 19, 21, 29, 30, 37, 38, 40, 41],
    "loading": [3, 4, 13, 14, 15, 16],
}
PAPER = (
    ("no battery", "paper", 0, "", "about 5.1", "", "", "broken", ""),
    ("all buses", "paper", 332, "", "4.82 (over 5 % less)", 500, "", "all met", ""),
    ("screened", "paper", 344, "", "4.78 (over 6 % less)", 260, "", "all met", ""),
)


def print_screens(task: Task) -> None:
    """The paper does not say clearly which of its three unbalance sets is which, so they are joined."""
    rows, sets = [], allocation_sets(task)
    unbalance = [place for name, places in sets.items() if name.endswith("sequence") for place in places]
    for name, places in (
        ("voltage", sets["voltage"]),
        ("unbalance", unbalance),
        ("loading", sets["loading"]),
    ):
        ours = sorted({int(place.bus) for place in places})
        common = f"{len(set(ours) & set(TABLE_8[name]))} of {len(TABLE_8[name])}"
        rows.append((name, *(" ".join(map(str, buses)) for buses in (ours, TABLE_8[name])), common))
    print_rows(("Screen", "Our buses", "Table 8", "In common"), rows)


def row(case: str, task: Task, solved: Dispatch, individuals: object, seconds: float) -> tuple[object, ...]:
    cost, before = present_cost(task, solved), present_cost(task, task.baseline)
    figures, batteries = solved.assessment.figures, solved.batteries
    return (
        case,
        "ours",
        round(sum(one.kwh for one in batteries)),
        " ".join(f"{one.bus}.{one.phases}" for one in batteries),
        f"{cost / 1e6:.2f} ({100 * (cost / before - 1):+.1f} %)",
        individuals,
        f"{100 * (1 - solved.violation / task.baseline.violation):.2f} %",
        f"{figures.v_min_pu:.3f} pu, {figures.vuf_max_percent:.1f} %, {figures.loading_max_percent:.0f} %",
        round(seconds),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--individuals", type=int, default=6, help="most individuals in each search")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--paper-sizes", action="store_true", help="the paper's caps on size")
    options = parser.parse_args()
    overrides = [f"ga.max_individuals={options.individuals}", f"ga.seed={options.seed}"]
    overrides += PAPER_SIZES if options.paper_sizes else []
    task = Task.of(load_study(STUDY, overrides))
    print_screens(task)
    rows = [row("no battery", task, task.baseline, "", 0), PAPER[0]]
    for paper, screening in zip(PAPER[1:], ("false", "true"), strict=True):
        task, began = (
            Task.of(load_study(STUDY, [*overrides, f"ga.screening={screening}"])),
            time.process_time(),
        )
        proposal = propose(task, Serial())
        solved, seconds = proposal.dispatch or task.baseline, time.process_time() - began
        rows += [row(paper[0], task, solved, proposal.details["individuals"], seconds), paper]
    limits = "Lowest voltage, unbalance, loading"
    header = ("Case", "", "kWh", "Sites", "Cost, $M", "Individuals", "Violation removed", limits, "CPU s")
    print_rows(header, rows)


if __name__ == "__main__":
    main()
