"""Tables of the planning methods."""

from .base import Table


class Miqp(Table):
    """`[miqp]`: the mixed-integer quadratic method."""


class Csa(Table):
    """`[csa]`: clustering and sensitivity analysis."""
