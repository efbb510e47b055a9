"""The table of the mixed-integer quadratic method."""

from typing import Literal

from pydantic import Field

from .base import Table


class Miqp(Table):
    """`[miqp]`: at most `plan.max_batteries` batteries that share `plan.total_kwh`, for the least losses."""

    total: Literal["cheapest", "least_loss"] = "cheapest"
    """Without `plan.total_kwh`, the total is one community battery's size: its cheapest, or that of least loss."""
    candidates: int = Field(default=12, ge=1, le=1000)
    """Places that pass the screen; at least twice the number of batteries do."""
    step_minutes: float = Field(default=60, gt=0)
    """Sites are chosen on steps of up to this length. Sizes are then found on the study's own."""
    gap_percent: float = Field(default=0.05, ge=0, lt=100)
    """The solver stops once no choice among those places can cut losses by more than this."""
    seconds: float = Field(default=20, gt=0)
    """Or after this long, with its best choice so far."""
