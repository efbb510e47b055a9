"""Carpinelli, Mottola, Proto, Russo and Varilone (2018): battery modules on single phases, over many years."""

from .hybrid import propose

__all__ = ["propose"]
