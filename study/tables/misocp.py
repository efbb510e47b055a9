"""The table of the mixed-integer cone method."""

from pydantic import Field

from .base import Table


class Misocp(Table):
    """`[misocp]`: the mixed-integer cone method."""

    gap_percent: float = Field(default=0.01, ge=0, le=100)
    """Stop when the best answer is proven within this much of the optimum of the programme."""
    max_nodes: int | None = Field(default=None, ge=1)
    """Most cone programmes that the search may solve. Default: from 8 to 400, by the size of the problem."""
    step_minutes: float | None = Field(default=None, gt=0, le=360)
    """Steps are averaged to about this length inside the programme. Default: 60, as in the paper."""
