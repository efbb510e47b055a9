"""Tables of the planning methods."""

from .base import Table


class Miqp(Table):
    """`[miqp]`: the mixed-integer quadratic method."""


class Csa(Table):
    """`[csa]`: clustering and sensitivity analysis."""


class Ga(Table):
    """`[ga]`: the genetic search."""


class Misocp(Table):
    """`[misocp]`: the mixed-integer cone method."""
