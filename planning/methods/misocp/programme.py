"""The cone programme of eq. 1-36, for one node of the search.

    least  batteries (eq. 2) + losses (eq. 4) + the study's other services - value of hosting (eq. 5)
    with   sizes (eq. 6-9), storage (eq. 10-17), branch flow (eq. 30-32, 36) and limits (eq. 34-35)

on the typical days and, where hosting has a value, on the same days again with the added generation on.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ....dispatch.levers import generator_elements
from ....grid.arrays import Complexes, Floats
from ....study.period import Period
from ...branch_flow import BranchFlow, Expression, GeneratorControl, Tightness, solve_convex
from ...fleet import Fleet
from ...radial import Radial
from ...task import Task
from .choices import Node, Quantity, Sizes
from .repair import true_currents, without_invented_loss

UNUSED = 2e-4
"""A battery below this share of the feeder's peak is the solver's zero."""

MOST_HOSTING = 20.0
MOST_KW = 3.0
MOST_HOURS = 24.0
"""Ceilings for what may cost nothing: added generation and one battery's power, in feeder peaks; its duration."""

SCENARIO_LOSS = 0.02
"""Once repaired, a mean kW of loss in the hosting scenario costs this share of a hosted kW, to close its cones."""

PERCENT = 100.0


@dataclass(frozen=True, eq=False)
class Answer:
    cost_per_day: float
    """With the price of any broken limit."""
    sizes: Sizes
    hosting_kw: float
    tightness: Tightness
    at_once_kw: float
    injection_kva: Complexes
    """Steps by buses."""


@dataclass(frozen=True, eq=False)
class Programme:
    task: Task
    radial: Radial
    days: tuple[Period, ...]
    currents: Floats | None = None
    """Squared currents of a power flow near the answer. With them, invented loss hides no broken limit."""

    @cached_property
    def _generators(self) -> tuple[np.ndarray, float]:
        elements = generator_elements(self.task.study)
        return elements, float(self.task.study.network.rated_kva[elements].real.sum())

    @cached_property
    def periods(self) -> tuple[Period, ...]:
        hosting = self.task.rates.hosting_per_kw_day > 0 and self._generators[1] > 0
        return self.days + (tuple(replace(day, weight=0.0) for day in self.days) if hosting else ())

    @cached_property
    def _in_scenario(self) -> Floats:
        return 1.0 * (np.arange(sum(map(len, self.periods))) >= sum(map(len, self.days)))

    def repaired(self, near: Answer | None) -> "Programme":
        """With the upper limits guarded, and exact at the power flow of `near`."""
        currents = true_currents(
            self.task.study, self.radial, self.periods, near.injection_kva if near else None
        )
        return replace(self, currents=currents)

    def solve(self, node: Node) -> Answer | None:
        """None if the node allows no sizes, or the solver fails."""
        task, study, radial = self.task, self.task.study, self.radial
        buses = [*(battery.bus for battery in study.batteries), *node.buses]
        control = GeneratorControl(study, radial, self.periods)
        hosting_kw, added_kva = self._hosting()
        # What is curtailed is not hosted.
        typical = np.outer(1 - self._in_scenario, np.ones(len(radial)))
        kw = cp.multiply(typical, control.injection_kw) + hosting_kw * added_kva.real
        kvar = control.injection_kvar + hosting_kw * added_kva.imag
        cost = task.rates.money * control.cost_per_day - task.rates.hosting_per_kw_day * hosting_kw
        fleet, constraints = None, []
        if buses:
            fleet = Fleet(study, self.periods, len(node.buses), task.feeder_kw / 4)
            built, constraints = _decided(node, fleet, task.feeder_kw)
            kw, kvar = kw + fleet.p_kw @ radial.at(buses), kvar + fleet.q_kvar @ radial.at(buses)
            cost += task.rates.money * fleet.cost_per_day(built)
        flow = BranchFlow(study, radial, self.periods, kw, kvar)
        # Where no plan meets the limits, the least violation is wanted.
        slack = cp.Variable(nonneg=True) / PERCENT
        cost += flow.cost_per_day(task.rates) + task.violation_price * slack
        constraints += flow.limits(slack)
        if self.currents is not None:
            constraints += without_invented_loss(flow, self.currents, slack)
            share = self._in_scenario / max(self._in_scenario.sum(), 1)
            cost += SCENARIO_LOSS * task.rates.hosting_per_kw_day * share @ flow.loss_kw
        unit = max(abs(task.baseline.objective), 1e-5 * task.violation_price) / PERCENT
        problem = cp.Problem(cp.Minimize(cost / unit), [*constraints, *flow.constraints])
        if not solve_convex(problem):
            return None
        return Answer(
            float(cost.value),
            self._sizes(node, fleet) if fleet and node.buses else {},
            float(hosting_kw.value),
            flow.tightness(),
            float(fleet.at_once_kw().max()) if fleet else 0.0,
            kw.value + 1j * kvar.value,
        )

    def _sizes(self, node: Node, fleet: Fleet) -> Sizes:
        """What each schedule needs. The solver may leave a size that costs nothing anywhere above that."""
        technology, sizes = self.task.study.settings.technology, {}
        ends = np.cumsum([len(period) for period in self.periods])[:-1]
        levels = zip(np.split(fleet.energy_kwh.value[:, fleet.new], ends), self.periods, strict=True)
        swing_kwh = np.max([np.ptp(level, axis=0) / period.capacity for level, period in levels], axis=0)
        kva = np.hypot(fleet.p_kw.value, getattr(fleet.q_kvar, "value", 0.0))[:, fleet.new].max(axis=0)
        for bus, kwh, kw in zip(node.buses, swing_kwh / technology.depth_of_discharge, kva, strict=True):
            size: dict[Quantity, float] = {"kwh": float(kwh), "kw": float(kw)}
            for one in node.ranges:
                if one.bus == bus:
                    size[one.quantity] = min(max(size[one.quantity], one.lowest), one.highest)
            if hours := technology.duration_hours:
                rated_kw = max(size["kw"], size["kwh"] / hours)
                size = {"kwh": rated_kw * hours, "kw": rated_kw}
            if size["kw"] > UNUSED * self.task.feeder_kw:
                sizes[bus] = size
        return sizes

    def _hosting(self) -> tuple[Expression, Complexes]:
        """The added rating of eq. 5 and 22, and what a kW of it injects: all generators grow together."""
        (elements, rated_kw), radial, feeder_kw = self._generators, self.radial, self.task.feeder_kw
        if len(self.periods) == len(self.days):
            return cp.Constant(0.0), np.zeros((len(self._in_scenario), len(radial)), complex)
        output_kva = np.concatenate([period.power_kva[:, elements] for period in self.periods])
        at = radial.at([radial.network.buses[bus] for bus in radial.element_buses[elements]])
        added_kw = feeder_kw * cp.Variable(bounds=[-rated_kw / feeder_kw, MOST_HOSTING])
        return added_kw, self._in_scenario[:, None] * (output_kva @ at) / rated_kw


def _decided(node: Node, fleet: Fleet, feeder_kw: float) -> tuple[Expression, list[Any]]:
    """The share of a site that each bus pays for, and the constraints on the batteries at this node."""
    if not node.buses:
        return np.zeros(0), list(fleet.constraints)
    constraints, shares = [*fleet.constraints, fleet.kw / feeder_kw <= MOST_KW], []
    for group in node.groups:
        decided = group.count == len(group.buses)
        shares.append(np.ones(group.count) if decided else cp.Variable(len(group.buses), bounds=[0, 1]))
        constraints += [] if decided else [cp.sum(shares[-1]) == group.count]
    built = cp.hstack(shares)
    constraints += [*fleet.within_plan(built), fleet.kwh / feeder_kw <= MOST_KW * MOST_HOURS]
    for one in node.ranges:
        if one.bus in node.buses:
            size = getattr(fleet, one.quantity)[node.buses.index(one.bus)] / feeder_kw
            lowest, highest = one.lowest / feeder_kw, one.highest / feeder_kw
            constraints += [size == lowest] if lowest == highest else [size >= lowest]
            constraints += [size <= highest] if lowest < highest < math.inf else []
    return built, constraints
