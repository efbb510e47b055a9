"""The saving to expect of a plan in operation, beside the ideal one."""

from dataclasses import asdict, dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np

from ..grid.errors import InputError
from ..study.costs import battery_cost_per_day
from ..study.days import DAY
from ..study.study import Study
from .simulation import simulate

_SEASONS = 4
_MOST_DAYS = 16
_MOST_VOLTAGES = 1_500_000
_HISTORY_DAYS = 56
_FEWEST_DAYS = 3


@dataclass(frozen=True)
class Expectation:
    """Savings per day against no batteries, net of what the batteries cost, on the same sample of days."""

    ideal_saving_per_day: float | None
    expected_saving_per_day: float
    share_of_ideal: float | None
    """Of the benefit over batteries that stand idle. None where there is no benefit."""
    minutes_outside_limits_per_day: float
    spans: tuple[tuple[date, date], ...]
    notes: tuple[str, ...]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def expected_saving(study: Study) -> Expectation:
    """Run the closed loop on a sample of the study's days, at its own step. The plan must be installed."""
    seconds = study.settings.simulation.step_seconds or round(study.step.total_seconds())
    study = study.revised(
        simulation={
            "step_seconds": seconds if seconds <= 3600 else None,
            "perfect_foresight": True,
            "undated": _repeats(study),
        }
    )
    spans = sample_spans(study)
    results = [simulate(study, first, last) for first, last in spans]
    days = np.array([(last - first).days + 1 for first, last in spans])
    costs = np.array(
        [
            result.figures().loc["cost_per_day"].reindex(["without", "with", "perfect_foresight"])
            for result in results
        ]
    )
    without, controlled, perfect = days @ costs / days.sum()
    idle = without + sum(battery_cost_per_day(study.settings, b.kwh, b.kw, 0.0) for b in study.batteries)
    minutes = sum(result.controlled.minutes_outside_limits for result in results) / days.sum()
    return Expectation(
        ideal_saving_per_day=float(without - perfect) if np.isfinite(perfect) else None,
        expected_saving_per_day=float(without - controlled),
        share_of_ideal=float((idle - controlled) / (idle - perfect))
        if idle - perfect > 1e-6 * abs(idle)
        else None,
        minutes_outside_limits_per_day=float(minutes),
        spans=spans,
        notes=tuple(dict.fromkeys(note for result in results for note in result.notes)),
    )


def _repeats(study: Study) -> bool:
    """A record too short to give any history is taken for typical days."""
    return not study.profiles.dated or study.settings.simulation.undated or len(study.dates()) < _FEWEST_DAYS


def sample_spans(study: Study) -> tuple[tuple[date, date], ...]:
    """Up to four runs of days, spread evenly over the last year of the data. Large networks get fewer days."""
    dates = study.dates()
    if not dates:
        raise InputError.at(study.path or "", "time", study.coverage())
    voltages_a_day = DAY // study.step * len(study.network.node_bus)
    budget = int(np.clip(_MOST_VOLTAGES // voltages_a_day, 1, _MOST_DAYS))
    if _repeats(study) and len(dates) < _FEWEST_DAYS:
        return ((dates[0], dates[0] + timedelta(min(budget, 3) - 1)),)
    # Where the record is short, its first third is left to be the forecaster's history.
    dates = dates[min(_HISTORY_DAYS, len(dates) // 3) * (not _repeats(study)) :][-365:]
    count = min(_SEASONS, budget, -(-len(dates) // _MOST_DAYS))
    length = budget // count
    spans = []
    for part in np.array_split(np.arange(len(dates)), count):
        first = dates[part[max(0, (len(part) - length) // 2)]]
        spans.append((first, min(first + timedelta(length - 1), dates[part[-1]])))
    return tuple(spans)
