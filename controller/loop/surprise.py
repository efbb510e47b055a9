"""Whether reality has left the plan."""

import numpy as np

from .plan import Plan
from .telemetry import Telemetry

_DRIFT_SHARE = 0.25
"""Of a battery's working range."""
_DEVIATIONS = 3.0
_LEAST_SHARE = 0.1
"""Of the batteries' power: a smaller surprise changes no plan."""


def surprise(plan: Plan, telemetry: Telemetry, now_s: float) -> str | None:
    units = {name: telemetry.units[name] for name in plan.batteries}
    for name, unit in units.items():
        drift_kwh = unit.energy_kwh(now_s) - plan.energy_kwh(name, now_s)
        if abs(drift_kwh) > _DRIFT_SHARE * (unit.ratings.full_kwh - unit.ratings.empty_kwh):
            return f"{name} is {abs(drift_kwh):.0f} kWh {'above' if drift_kwh > 0 else 'below'} its plan"
    measured_kw, index = telemetry.head.demand_kw(now_s), plan.index(now_s)
    if measured_kw is None or index is None:
        return None
    # The step in which the plan was made has no spread, as it was measured.
    spread_kw = float(np.std(plan.forecast.scenarios_kw[min(max(index, 1), len(plan.source_kw) - 1)]))
    error_kw = measured_kw - plan.forecast.mean_kw[index]
    if abs(error_kw) > max(
        _DEVIATIONS * spread_kw, _LEAST_SHARE * sum(unit.ratings.kva for unit in units.values())
    ):
        return f"demand is {abs(error_kw):.0f} kW {'above' if error_kw > 0 else 'below'} the forecast"
    return None
