"""A simulated feeder and inverters, and closed-loop runs against them."""

from .expectation import expected_saving
from .simulation import simulate

__all__ = ["expected_saving", "simulate"]
