"""Results as one self-contained HTML page."""

from .writing import write_report

__all__ = ["write_report"]
