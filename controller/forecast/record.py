"""How wrong the forecasts turned out."""

from datetime import date, datetime

import numpy as np
import pandas as pd

from .days import DAY
from .result import Forecast


class ErrorRecord:
    """Keeps the first forecast of each local day, for the rest of that day: the day-ahead forecast."""

    def __init__(self, step: pd.Timedelta, days: int | None = 7) -> None:
        self._step, self._days = step, days
        self._kept: dict[date, pd.DataFrame] = {}

    def issued(self, forecast: Forecast, now: datetime) -> None:
        day = forecast.times[0].date()
        if day in self._kept:
            return
        # A step that is mostly over has been measured, not forecast.
        frame = forecast.frame().assign(method=forecast.method)
        self._kept[day] = frame[(forecast.times.date == day) & (forecast.times + self._step / 2 > now)]
        if self._days is not None:
            self._kept = {
                kept: rows for kept, rows in self._kept.items() if abs(day - kept) <= self._days * DAY
            }

    def frame(self) -> pd.DataFrame:
        """`mean_kw`, `q10_kw`, `q50_kw`, `q90_kw` and `method`, by step."""
        if not self._kept:
            columns = ["mean_kw", "q10_kw", "q50_kw", "q90_kw", "method"]
            return pd.DataFrame(
                columns=columns, index=pd.DatetimeIndex([], tz="UTC", name="time"), dtype=float
            )
        return pd.concat([self._kept[day] for day in sorted(self._kept)])

    def mae_kw(self, history: pd.DataFrame) -> float | None:
        """Mean absolute error against the history's `net_kw`, which is at the forecast's step."""
        expected_kw = self.frame()["mean_kw"]
        if history.empty or expected_kw.empty:
            return None
        misses_kw = np.abs(history["net_kw"].reindex(expected_kw.index) - expected_kw).dropna()
        return float(misses_kw.mean()) if len(misses_kw) else None
