"""Solve, re-centre on the exact power flow, and stop when the two agree."""

import math
from dataclasses import dataclass

import numpy as np

from ..grid.arrays import Floats
from ..grid.powerflow import Flow
from ..study.limits import Readings, limits_of
from ..study.operation import BatterySchedule
from .local_model import LocalModel, fit, smoothed_deviation_pu, solve_near
from .nlp import SolverError
from .problem import Problem
from .storage import Storage
from .subproblem import Step, Subproblem
from .watch import MARGIN, Watch

TOLERANCE = 2e-5
"""Model and power flow agree when their costs differ by less than this share of the problem's value."""

HELD_TOLERANCE = 5e-4
"""The same where regulators or capacitors are held: their settling again moves the cost by more than this."""

MOST_SOLVES = 20


@dataclass(frozen=True, eq=False)
class Point:
    """A position of the levers, judged by the exact power flow."""

    position_kw: Floats
    schedules: tuple[BatterySchedule | None, ...]
    readings: Readings
    running_costs: Floats
    cost: float
    excess: Floats

    @classmethod
    def of(
        cls, problem: Problem, position_kw: Floats, schedules: tuple[BatterySchedule | None, ...], flow: Flow
    ) -> "Point":
        readings = Readings(problem.study, flow)
        priced = problem.rates.voltage_per_pu_hour > 0
        deviation_pu = smoothed_deviation_pu(problem.study, readings) if priced else 0.0
        running = problem.running_costs(flow.loss_kw, flow.source_kw, deviation_pu)
        cost = running.sum() + (problem.lever_price * position_kw).sum() + problem.battery_cost(schedules)
        excess = np.sum([readings.excess(limit) for limit in limits_of(problem.study)], axis=0)
        return cls(position_kw, schedules, readings, running, float(cost), excess)

    @property
    def violation(self) -> float:
        return float(self.excess.sum())


class Descent:
    """Sequential convex programming on the exact cost plus a penalty on broken limits.

    A step that comes out worse is followed once, because it is usually just outside a curved limit and the
    next one mends it. After two, the search goes back to the best point with a smaller trust region.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._watches = [Watch(limit, len(problem.horizon)) for limit in limits_of(problem.study)]
        self._value = 0.0
        self._voltage_groups = 0

    @property
    def _tolerance(self) -> float:
        return self._value * (HELD_TOLERANCE if self._problem.study.network.controls else TOLERANCE)

    def merit(self, point: Point) -> float:
        problem = self._problem
        missed_kwh = sum(map(Storage.miss_kwh, problem.storages, point.schedules))
        penalty = problem.penalty(self._value) * point.violation
        return point.cost + problem.miss_per_kwh(self._value) * missed_kwh + penalty

    def run(self, centre: Point) -> Point:
        """The best point found with regulators and capacitors held where `centre` has them."""
        problem = self._problem
        self._voltage_groups = _voltage_groups(problem, centre)
        model = self._model(centre)
        self._value = self._value or self._problem.value(model)
        subproblem = Subproblem(self._problem, self._value)
        best: Point | None = None
        radius, setbacks = math.inf, 0
        for _ in range(MOST_SOLVES):
            try:
                step = subproblem.solve(model, centre.position_kw, centre.schedules, radius)
            except SolverError:
                if best is None:
                    raise
                break
            flow = solve_near(
                problem.study, problem.horizon, problem.levers, step.position_kw, centre.readings.flow
            )
            if not flow.converged.all():
                radius = self._distance(step.position_kw, centre) / 3
                continue
            trial = Point.of(self._problem, step.position_kw, step.schedules, flow)
            settled = not step.confined and self._agrees(model, step, centre, trial)
            gain = self.merit(best) - self.merit(trial) if best else math.inf
            best = trial if best is None or gain > 0 else best
            if gain > self._tolerance:
                setbacks, radius = 0, radius * (2 if step.confined else 1)
            else:
                setbacks += 1
            if settled and trial.violation <= best.violation * (1 + 1e-3):
                break
            if setbacks == 2:
                if abs(gain) < self._tolerance:
                    break
                radius = (
                    min(radius, max(self._distance(point.position_kw, best) for point in (centre, trial))) / 3
                )
                trial, setbacks = best, 0
            centre = trial
            if radius < 1e-4:
                break
            model = self._model(centre)
        if best is None:
            raise SolverError("the power flow diverged at every schedule that was tried")
        return best

    def _model(self, centre: Point) -> LocalModel:
        problem = self._problem
        selections = [found for watch in self._watches if (found := watch.update(centre.readings))]
        return fit(
            problem.study,
            problem.horizon,
            problem.levers,
            centre.position_kw,
            centre.readings,
            selections,
            self._voltage_groups,
        )

    def _distance(self, position_kw: Floats, point: Point) -> float:
        return float(np.abs((position_kw - point.position_kw) / self._problem.levers.scale_kw).max())

    def _agrees(self, model: LocalModel, step: Step, centre: Point, trial: Point) -> bool:
        problem, tolerance = self._problem, self._tolerance
        move = (step.position_kw - centre.position_kw) / problem.levers.scale_kw
        expected = problem.running_costs(
            *model.flows_kw(move), model.deviation.at(move) if model.deviation else 0.0
        )
        error = np.abs(expected - trial.running_costs).sum() + abs(
            step.battery_cost - problem.battery_cost(step.schedules)
        )
        unchanged = abs(trial.cost - centre.cost) < 2 * tolerance
        if trial.violation == 0 and not (model.hinges.at(move) > -MARGIN).any():
            return bool(error < tolerance or (unchanged and centre.violation == 0 and error < 10 * tolerance))
        # Where a limit binds, a model that is right about costs may still be wrong about the limit.
        if trial.violation == 0:
            return unchanged
        return abs(trial.violation - centre.violation) < 1e-3 * trial.violation


def _voltage_groups(problem: Problem, centre: Point) -> int:
    """A coarse model of the voltage term is quicker to solve, and enough where it is a small part of the cost."""
    if not problem.rates.voltage_per_pu_hour:
        return 0
    cost = problem.deviation_price @ smoothed_deviation_pu(problem.study, centre.readings)
    return 2 if cost < 0.01 * np.abs(centre.running_costs).sum() else 36
