"""The `feederflex` command: parse, call, print. Heavy libraries are imported inside the commands."""

from .app import main

__all__ = ["main"]
