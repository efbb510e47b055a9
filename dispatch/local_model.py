"""The network near one operating point, as smooth functions of the levers at each step.

Slopes are central differences of the exact power flow, so the optimum is a stationary point of the real
problem. Curvatures decide only how fast it is reached.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..grid.arrays import Complexes, Floats
from ..grid.iteration import TOLERANCE_PU
from ..grid.network import GROUND
from ..grid.powerflow import Flow
from ..study.limits import Readings, bus_shares
from ..study.study import Study
from .horizon import Horizon
from .levers import Levers
from .watch import Selection

NUDGE = 0.01
"""Difference step, as a share of a lever's scale."""

SLOPE_TOLERANCE_PU = 5e-8
"""Of the nudged power flows, for a lever as large as the feeder: enough for slopes to four digits."""

SMOOTHING_PU = 5e-4
"""|V - 1| is sqrt((V - 1)^2 + this^2) for the solver."""


@dataclass(frozen=True, eq=False)
class Curve:
    """value + slope . d + curvature . d^2 / 2 in the levers' move d. Levers are the last axis."""

    value: Floats
    slope: Floats
    curvature: Floats

    def at(self, move: Floats) -> Floats:
        move = move if self.value.ndim == 1 else move[:, None, :]
        return self.value + ((self.slope + self.curvature * move / 2) * move).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Deviation:
    """sum(|V - 1|) as a smooth rest, plus sqrt((centre + slope . d)^2 + width^2) for each group of buses."""

    rest: Curve
    centre: Floats
    slope: Floats
    width: Floats

    def at(self, move: Floats) -> Floats:
        groups = np.hypot(self.centre + (self.slope * move[:, None, :]).sum(axis=2), self.width)
        return self.rest.at(move) + groups.sum(axis=1)


@dataclass(frozen=True, eq=False)
class LocalModel:
    """Moves are in units of each lever's scale."""

    loss_kw: Curve
    source_kw: Curve
    hessian_kw: Floats
    """Of the losses, which the source supplies too: steps by levers by levers."""
    hinges: Curve
    """Excess over the limits: steps by hinges."""
    copies: Floats
    """How many places each hinge stands for."""
    deviation: Deviation | None

    def flows_kw(self, move: Floats) -> tuple[Floats, Floats]:
        """Loss and source power."""
        bend = np.einsum("ti,tij,tj->t", move, self.hessian_kw, move) / 2
        loss, source = (
            one.value + (one.slope * move).sum(axis=1) + bend for one in (self.loss_kw, self.source_kw)
        )
        return loss, source


def smoothed_deviation_pu(study: Study, readings: Readings) -> Floats:
    return np.hypot(readings.of("voltage") - 1, SMOOTHING_PU) @ bus_shares(study)


def fit(
    study: Study,
    horizon: Horizon,
    levers: Levers,
    position_kw: Floats,
    centre: Readings,
    selections: Sequence[Selection],
    voltage_groups: int,
) -> LocalModel:
    """The model around `position_kw`, whose power flow `centre` has read."""
    flow = centre.flow

    def measure(readings: Readings) -> Floats:
        hinges = [selection.excess(readings) for selection in selections]
        return np.column_stack([readings.flow.loss_kw, readings.flow.source_kw, *hinges])

    value = measure(centre)
    slope, curvature = np.zeros((2, *value.shape, len(levers)))
    swing = np.zeros((len(horizon), len(levers.ports), len(levers)), complex)
    port_v = _pair_voltages(flow, levers)
    voltages = []
    for column in range(len(levers)):
        nudge_kw = NUDGE * levers.scale_kw * (np.arange(len(levers)) == column)
        tolerance_pu = SLOPE_TOLERANCE_PU * min(levers.scale_kw[column] / levers.feeder_kw, 1.0)
        up, down = (
            Readings(
                study, solve_near(study, horizon, levers, position_kw + sign * nudge_kw, flow, tolerance_pu)
            )
            for sign in (1, -1)
        )
        if voltage_groups:
            voltages.append((up.of("voltage"), down.of("voltage")))
        above, below = measure(up), measure(down)
        slope[..., column] = (above - below) / (2 * NUDGE)
        curvature[..., column] = np.maximum(above + below - 2 * value, 0) / NUDGE**2
        if len(levers) > 1:
            swing[..., column] = _port_means(_pair_voltages(up.flow, levers) / port_v - 1, levers) / NUDGE
        # With no power flow on one side, the other side's slope is the best there is.
        for failed, one_sided in ((up, value - below), (down, above - value)):
            steps = ~failed.flow.converged
            slope[steps, :, column], curvature[steps, :, column] = one_sided[steps] / NUDGE, 0.0
    slope, curvature, swing = (
        np.nan_to_num(array, posinf=0, neginf=0) for array in (slope, curvature, swing)
    )
    # The magnitude of a current has a kink at zero: its curvature there says nothing about its limit.
    curvature[:, 2:] *= (value[:, 2:] > -0.03)[..., None]
    curves = [Curve(value[:, part], slope[:, part], curvature[:, part]) for part in (0, 1, slice(2, None))]
    deviation = _group(study, centre, voltages, voltage_groups) if voltage_groups else None
    copies = np.column_stack([np.zeros((len(horizon), 0)), *(selection.copies for selection in selections)])
    return LocalModel(
        curves[0], curves[1], _hessian(levers, swing, curves[0].curvature), curves[2], copies, deviation
    )


def solve_near(
    study: Study,
    horizon: Horizon,
    levers: Levers,
    position_kw: Floats,
    near: Flow,
    tolerance_pu: float = TOLERANCE_PU,
) -> Flow:
    injection_kva = levers.injection_kva(position_kw)
    return study.powerflow.solve(
        horizon.power_kva,
        levers.ports,
        injection_kva,
        positions=near.positions,
        start=near,
        tolerance_pu=max(tolerance_pu, TOLERANCE_PU),
    )


def _pair_voltages(flow: Flow, levers: Levers) -> Complexes:
    pairs = np.array([pair for port in levers.ports for pair in port])
    nodes = np.unique(pairs[pairs != GROUND])
    ends = flow.voltage_v(nodes)[:, np.searchsorted(nodes, pairs)] * (pairs != GROUND)
    return ends[..., 0] - ends[..., 1]


def _port_means(by_pair: Complexes, levers: Levers) -> Complexes:
    counts = np.array([len(port) for port in levers.ports])
    return np.add.reduceat(by_pair, np.cumsum(counts) - counts, axis=1) / counts


def _hessian(levers: Levers, swing: Complexes, diagonal: Floats) -> Floats:
    """The measured curvatures, correlated as I'RI says: by how far one lever moves the voltage at another."""
    if len(levers) == 1:
        return diagonal[..., None]
    rows = [
        lever.scale_kw * (lever.shares[..., None] * swing[:, lever.ports]).sum(axis=1).real
        for lever in levers.members
    ]
    coupling = np.stack(rows, axis=1)
    coupling = coupling + coupling.transpose(0, 2, 1)
    norm = np.sqrt(np.maximum(np.einsum("tii->ti", coupling), 1e-30))
    correlation = np.clip(coupling / norm[:, :, None] / norm[:, None, :], -1, 1)
    correlation[:, np.arange(len(levers)), np.arange(len(levers))] = 1.0
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None, :] * np.sqrt(diagonal)[..., None]
    return root @ root.transpose(0, 2, 1)


def _group(study: Study, centre: Readings, nudged: Sequence[tuple[Floats, Floats]], count: int) -> Deviation:
    """Group buses that reach 1 pu at about the same move, then correct to the exact value and slope."""
    shares = bus_shares(study)
    error = centre.of("voltage") - 1
    smooth = np.hypot(error, SMOOTHING_PU)
    pull = shares * error / smooth
    slopes = np.nan_to_num(np.stack([up - down for up, down in nudged], axis=2)) / (2 * NUDGE)
    bends = (
        np.column_stack([(pull * (up + down - 2 - 2 * error)).sum(axis=1) for up, down in nudged]) / NUDGE**2
    )
    reach = np.linalg.norm(slopes, axis=2) + 1e-9
    order = np.argsort(error / reach, axis=1)
    groups = []
    for part in np.array_split(order, min(count, len(shares)), axis=1):
        weight = shares[part]
        errors, reaches = (weight * np.take_along_axis(array, part, axis=1) for array in (error, reach))
        mean = errors.sum(axis=1) / np.maximum(reaches.sum(axis=1), 1e-30)
        spread = np.abs(errors - mean[:, None] * reaches).sum(axis=1)
        slope = (weight[..., None] * np.take_along_axis(slopes, part[..., None], axis=1)).sum(axis=1)
        groups.append((errors.sum(axis=1), slope, np.hypot(spread, SMOOTHING_PU * weight.sum(axis=1))))
    middle, slope, width = (np.stack(arrays, axis=1) for arrays in zip(*groups, strict=True))
    modelled = np.hypot(middle, width)
    tilt = np.einsum("tr,trj->tj", pull, slopes) - np.einsum("tg,tgj->tj", middle / modelled, slope)
    rest = Curve(smooth @ shares - modelled.sum(axis=1), tilt, np.maximum(np.nan_to_num(bends), 0))
    return Deviation(rest, middle, slope, width)
