"""Between plans: how much all batteries together should give to hold the source at its level."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...grid.arrays import Bools, Floats
from ...study.tables import Settings
from .guard import Ratings
from .head import Head
from .holding import Store, conditioned_kw, lowest_level_kw, reserve_kwh, top_up_kw
from .plan import Plan

_MEMORY_HOURS = 8.0
_LATEST_STEPS = 3
_USUAL_BUSY_HOURS = 8.0
_UNMEASURED_SHARE = 0.9


@dataclass(frozen=True)
class Target:
    p_kw: float
    why: str | None = None
    """None where it is the plan's own power."""
    level_kw: float | None = None


def store_of(
    batteries: Sequence[tuple[Ratings, float]], hours: Floats, may_charge: Bools, may_discharge: Bools
) -> Store:
    """Batteries, each with its stored energy, as one."""
    kw = sum(ratings.kva for ratings, _ in batteries)
    capacity_kwh = sum(ratings.full_kwh - ratings.empty_kwh for ratings, _ in batteries)
    energy_kwh = sum(
        min(max(kwh, ratings.empty_kwh), ratings.full_kwh) - ratings.empty_kwh for ratings, kwh in batteries
    )
    efficiency = batteries[0][0].efficiency if batteries else 1.0
    return Store(
        energy_kwh,
        capacity_kwh,
        efficiency,
        hours,
        np.where(may_charge, kw, 0.0),
        np.where(may_discharge, kw, 0.0),
    )


def sides(store: Store, settings: Settings) -> list[tuple[float, Store]]:
    """Import, and export where it counts towards the peak: the sign of each, and the store that holds it."""
    both = settings.objective.peak_direction == "both"
    return [(1.0, store), (-1.0, store.mirrored())] if both else [(1.0, store)]


def lowest_peak_kw(demand_kw: Floats, store: Store, settings: Settings) -> Floats:
    return np.max([lowest_level_kw(sign * demand_kw, side) for sign, side in sides(store, settings)], axis=0)


def prices_peak(settings: Settings) -> bool:
    return "peak" in settings.objective.services and settings.objective.peak_per_kw_year > 0


def outlook_kw(plan: Plan, seen_kw: Floats) -> Floats:
    """[scenarios, steps from the present on]: the plan's scenarios given the demand seen since its start."""
    present = len(seen_kw) - 1
    first = max(present + 1 - _LATEST_STEPS, 0)
    scenarios_kw = plan.forecast.scenarios_kw.T[:, first:]
    return conditioned_kw(scenarios_kw, seen_kw[first:], _MEMORY_HOURS / plan.steps.hours)[
        :, present - first :
    ]


def unmeasured_kw(scenarios_kw: Floats) -> float:
    """What to assume of a step whose reading is late or lost. Too little sets the peak; too much costs little."""
    share = _UNMEASURED_SHARE if scenarios_kw.mean() >= 0 else 1 - _UNMEASURED_SHARE
    return float(np.quantile(scenarios_kw, share))


def hold(
    planned_kw: Floats,
    demand_kw: Floats,
    store: Store,
    plan: Plan,
    now_s: float,
    head: Head,
    settings: Settings,
) -> Target:
    """The planned power, changed only to build a reserve and to keep the source within its levels.

    `demand_kw` is scenarios by steps; its first column is the demand at this instant.
    """
    span, steps, peak_kw = settings.objective.peak_window, plan.steps, head.peak_kw(now_s)
    if steps.window(steps.at(now_s), span) == steps.window(plan.first_step, span):
        peak_kw = max(peak_kw, plan.floor_kw)
    peaks_kw = np.full(demand_kw.shape[1], np.inf)
    if prices_peak(settings):
        left = steps.left_in_window(steps.at(now_s), span)
        lowest_kw = lowest_peak_kw(demand_kw[:, :left], store.first(left), settings) + plan.concession_kw
        counted_kw = np.max([sign * demand_kw[:, :left] for sign, _ in sides(store, settings)], axis=0)
        busy_hours = float((counted_kw > lowest_kw.mean()).sum(axis=1).mean()) * steps.hours
        shares = _shares(settings.control.caution, busy_hours, left / steps.per_day)
        level_kw, charging_kw = np.quantile(lowest_kw, shares)
        # Until demand first reaches the level, a low one buys nothing but a battery that is not full.
        level_kw = charging_kw if head.highest_demand_kw(now_s) < level_kw else level_kw
        peaks_kw[:left], peaks_kw[left:] = max(level_kw, peak_kw), plan.later_level_kw
    levels_kw = _levels_kw(peaks_kw, settings)
    p_kw, why = float(planned_kw[0]), None
    if levels_kw and plan.reserve_share == 1:
        planned_kw, p_kw, why = np.zeros_like(planned_kw), 0.0, "resting: it has what the peak ahead needs"
    for sign, level_kw in levels_kw.items() if plan.reserve_share > 0 else ():
        side = store if sign > 0 else store.mirrored()
        needed_kwh = np.quantile(reserve_kwh(sign * demand_kw, level_kw, side), plan.reserve_share, axis=0)
        mean_kw = sign * demand_kw.mean(axis=0)
        if extra_kw := top_up_kw(needed_kwh, mean_kw, sign * planned_kw, level_kw, peak_kw, side):
            p_kw, why = (
                p_kw - sign * extra_kw,
                f"keeping {'energy' if sign > 0 else 'room'} for the peak ahead",
            )
    for sign, level_kw in levels_kw.items():
        if sign * (demand_kw[0, 0] - p_kw) > level_kw[0]:
            p_kw = float(demand_kw[0, 0] - sign * level_kw[0])
            why = f"holding the {'import' if sign > 0 else 'export'} at {level_kw[0]:.0f} kW"
    return Target(p_kw, why, float(levels_kw[1.0][0]) if 1.0 in levels_kw else None)


def _shares(caution: float, busy_hours: float, days_left: float) -> tuple[float, float]:
    """The quantiles of the scenarios' lowest peaks to hold the level at, and to charge up to beforehand.

    A level that proves too low is made up for over the hours of discharge that remain, so the odds rise as
    those fall. A month's level must survive each of its days.
    """
    odds = caution / (1 - caution) * _USUAL_BUSY_HOURS / max(busy_hours, _USUAL_BUSY_HOURS / 2)
    share = (odds / (1 + odds)) ** (1 / max(days_left, 1))
    return share, max(share, (1 + caution) / 2)


def _levels_kw(peaks_kw: Floats, settings: Settings) -> Mapping[float, Floats]:
    """By sign, the most import and export at each step: the peak aimed for, or the firm capacity if lower."""
    limits, free = settings.limits, 1 - settings.control.loading_margin
    both = settings.objective.peak_direction == "both"
    levels_kw = {
        1.0: np.minimum(peaks_kw, _or_inf(limits.import_max_kw) * free),
        -1.0: np.minimum(
            peaks_kw if both else np.full_like(peaks_kw, np.inf), _or_inf(limits.export_max_kw) * free
        ),
    }
    return {sign: level_kw for sign, level_kw in levels_kw.items() if np.isfinite(level_kw[0])}


def _or_inf(kw: float | None) -> float:
    return math.inf if kw is None else kw


def shared_kw(
    total_kw: float, planned_kw: Floats, low_kw: Floats, high_kw: Floats, weights: Floats
) -> Floats:
    """Each battery's planned power plus a weighted share of what `total_kw` lacks, within its range."""
    p_kw = np.clip(planned_kw, low_kw, high_kw)
    for _ in p_kw:
        missing_kw = total_kw - p_kw.sum()
        shares = np.maximum(weights, 1e-9) * (p_kw < high_kw if missing_kw > 0 else p_kw > low_kw)
        if abs(missing_kw) < 1e-9 or not shares.any():
            break
        p_kw = np.clip(p_kw + missing_kw * shares / shares.sum(), low_kw, high_kw)
    return p_kw
