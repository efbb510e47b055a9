"""The table on simulation."""

from .base import Table


class Simulation(Table):
    """`[simulation]`: the simulated plant."""
