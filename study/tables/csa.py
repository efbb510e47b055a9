"""The table of the clustering and sensitivity method."""

from pydantic import Field

from .base import Table


class Csa(Table):
    """`[csa]`: how many batteries, where and how big, to keep voltages within limits."""

    storage_weight: float = Field(default=2.5e-3, gt=0)
    """A kWh of storage counts as this many kWh of loss in every quarter of an hour."""
    clusters: int | None = Field(default=None, ge=1)
    """Fixes the number of clusters. Default: the number of least total cost."""
    infeasible_percent: float = Field(default=0, ge=0, le=100)
    """Share of days on which the limits may stay broken before more batteries are preferred to a lower cost."""
    max_days: int | None = Field(default=None, ge=1)
    """With more days than this, only the design days and the worst others are sized. Default: by network size."""
    baselines: bool = True
    """Also size the distributed and the first-best strategy, for comparison."""
