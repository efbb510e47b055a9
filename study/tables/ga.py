"""The table of the genetic method."""

from pydantic import Field

from .base import Table


class Ga(Table):
    """`[ga]`: the genetic search."""

    seed: int = Field(default=0, ge=0)
    """Of the random choices. The same seed gives the same plan."""
    screening: bool = True
    """Search only the buses and phases that the eigenvector and loading screens pick."""
    eigenvector_percent: float = Field(default=10, ge=0, le=100)
    """A place passes if its entry of an eigenvector is within this much of the largest on its feeder."""
    loading_margin_percent: float = Field(default=0, ge=0, le=100)
    """A place passes if it relieves a branch that comes within this much of its rating."""
    max_modules_per_phase: int | None = Field(default=None, ge=1, le=1_000_000)
    """Most modules on one phase of one bus."""
    population: int | None = Field(default=None, ge=2, le=1000)
    """Individuals in a generation. Default: 20, or fewer where `max_individuals` is small."""
    stall_generations: int = Field(default=10, ge=1)
    """Stop when the best individual has not improved for so many generations."""
    max_individuals: int | None = Field(default=None, ge=2)
    """Stop after dispatching so many. Default: from 16 to 500, by the size of the problem."""
