"""Relax, repair if the relaxation is loose, search the integers, and confirm by the AC power flow."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ....dispatch.horizon import Site
from ....dispatch.nlp import SolverError
from ....dispatch.solve import Dispatch
from ....study import progress
from ....study.period import Period
from ....study.tables.batteries import Battery
from ...modules import in_modules
from ...radial import Radial
from ...task import NotApplicable, Proposal, Ranked, Task
from ...workers import Workers
from .branch_and_bound import Tree
from .choices import Choices, Node
from .programme import Answer, Programme

STEP_MINUTES = 60.0
COARSEST_MINUTES = 240.0
COMFORTABLE = 2e4
LARGEST = 6e4
"""Buses times steps of one programme: beyond the first its steps are lengthened; beyond the second it is refused."""

EFFORT = 6e4
"""Buses times steps times programmes, by default."""

REPAIR_ROUNDS = 2


def propose(task: Task, workers: Workers) -> Proposal:
    programme = Programme(task, Radial.of(task.study.network, task.feeder_kw), _days(task))
    if not (task.places and task.study.settings.plan.max_batteries):
        return Proposal(())
    roots = Choices(task.study).roots()
    with progress.task("Solving the relaxation"):
        relaxed = programme.solve(roots[-1]) or programme.solve(Node(()))
    if relaxed is None:
        raise NotApplicable("the cone solver found no answer to the relaxation")
    loose = not relaxed.tightness.tight
    tree = _searched(_repaired(programme, roots[-1]) if loose else programme, workers)
    if not loose and tree.best and not tree.best.tightness.tight and task.seconds_left > 0:
        loose, tree = True, _searched(_repaired(programme, roots[-1]), workers)
    if (best := tree.best) is None:
        raise NotApplicable("the cone solver found no answer with whole batteries")
    averaged = sum(map(len, programme.days)) < sum(map(len, task.periods))
    solved, resized = _confirmed(task, best, exact=best.tightness.tight and not (averaged or best.at_once_kw))
    details = _details(programme, relaxed, tree, best) | {"repaired": loose, "resized_by_power_flow": resized}
    notes = ()
    if tree.gap_percent > max(task.study.settings.misocp.gap_percent, 1.0):
        notes = (
            f"the search stopped at a gap of {tree.gap_percent:.2g} %; raise misocp.max_nodes to close it",
        )
    return Proposal(task.new_batteries(solved), _ranking(tree), details, notes, solved)


def _days(task: Task) -> tuple[Period, ...]:
    """The design days in the programme's steps."""
    minutes = task.study.settings.misocp.step_minutes
    copies = len(task.study.network.buses) * (2 if task.rates.hosting_per_kw_day else 1)
    for length in [minutes] if minutes else [STEP_MINUTES, 2 * STEP_MINUTES, COARSEST_MINUTES]:
        days = tuple(_averaged(period, length) for period in task.periods)
        if (size := copies * sum(map(len, days))) <= COMFORTABLE:
            break
    if size > LARGEST:
        raise NotApplicable(
            f"its programme would have {size:,} cones, and {LARGEST:,.0f} is the most; "
            "lengthen misocp.step_minutes, plan on fewer days, or use the auto method"
        )
    return days


def _averaged(period: Period, minutes: float) -> Period:
    most = max(int(minutes / 60 / period.step_hours + 1e-9), 1)
    width = max(count for count in range(1, most + 1) if len(period) % count == 0)

    def blocks(values: Any) -> Any:
        return values.reshape(len(period) // width, width, *values.shape[1:])

    return replace(
        period,
        times=period.times[::width],
        step_hours=period.step_hours * width,
        power_kva=blocks(period.power_kva).mean(axis=1),
        price_per_kwh=blocks(period.price_per_kwh).mean(axis=1),
        may_charge=blocks(period.may_charge).all(axis=1),
        may_discharge=blocks(period.may_discharge).all(axis=1),
    )


def _repaired(programme: Programme, root: Node) -> Programme:
    """Each round takes the losses that are put back from the power flow of the round before."""
    programme = programme.repaired(None)
    with progress.task("Repairing the relaxation", REPAIR_ROUNDS) as advance:
        for _ in range(REPAIR_ROUNDS):
            if programme.task.seconds_left > 0 and (answer := programme.solve(root)):
                programme = programme.repaired(answer)
            advance()
    return programme


def _searched(programme: Programme, workers: Workers) -> Tree:
    settings = programme.task.study.settings.misocp
    size = len(programme.radial) * sum(map(len, programme.periods)) * (1 if programme.currents is None else 2)
    with progress.task("Searching sites and modules") as advance:
        tree = Tree(programme, workers, advance)
        tree.run(settings.gap_percent, settings.max_nodes or int(np.clip(EFFORT / size, 8, 400)))
    return tree


def _batteries(task: Task, answer: Answer) -> list[Battery]:
    technology, batteries = task.study.settings.technology, []
    for name, (bus, size) in zip(task.names(len(answer.sizes)), answer.sizes.items(), strict=True):
        kwh, kw = (
            max(round(amount / module), 1) * module if module else max(amount, 1e-3)
            for amount, module in ((size["kwh"], technology.module_kwh), (size["kw"], technology.module_kw))
        )
        batteries.append(Battery(name=name, bus=bus, phases="abc", kwh=kwh, kw=kw))
    return batteries


def _confirmed(task: Task, answer: Answer, exact: bool) -> tuple[Dispatch, bool]:
    """Dispatch the answer on the AC network. If the programme was not exact, size it again at its sites."""
    batteries, options = _batteries(task, answer), [(task.baseline, False)]
    try:
        if batteries:
            fixed = task.solve(batteries)
            options.append((fixed, False))
            if not fixed.feasible or (not exact and task.seconds_left > 0):
                options.append(
                    (in_modules(task, task.solve([Site.of(one) for one in batteries], fixed)), True)
                )
    except SolverError:
        if len(options) == 1:
            raise
    allowed = [option for option in options if task.affordable(task.new_batteries(option[0]))]
    return min(allowed, key=lambda option: task.merit(option[0]))


def _details(programme: Programme, relaxed: Answer, tree: Tree, best: Answer) -> dict[str, Any]:
    return {
        "step_minutes": 60 * programme.days[0].step_hours,
        "relaxation": {**asdict(relaxed.tightness), "tight": relaxed.tightness.tight},
        "answer": {**asdict(best.tightness), "tight": best.tightness.tight, "at_once_kw": best.at_once_kw},
        "programme_batteries": [{"bus": bus, **size} for bus, size in best.sizes.items()],
        "programme_cost_per_day": best.cost_per_day,
        "gap_percent": tree.gap_percent,
        "nodes": len(tree.solved),
    }


def _ranking(tree: Tree) -> tuple[Ranked, ...]:
    """The lone batteries that the search met, at the programme's own cost."""
    rows: dict[str, Ranked] = {}
    for answer in sorted(tree.allowed, key=lambda answer: answer.cost_per_day):
        if len(answer.sizes) == 1:
            [(bus, size)] = answer.sizes.items()
            rows.setdefault(
                bus, Ranked(bus, "abc", answer.cost_per_day, False, kwh=size["kwh"], kw=size["kw"])
            )
    return tuple(rows.values())
