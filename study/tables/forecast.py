"""The table on forecasts."""

from .base import Table


class Forecasting(Table):
    """`[forecast]`: how demand is forecast."""
