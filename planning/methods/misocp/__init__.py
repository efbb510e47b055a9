"""Yuan et al.: siting and sizing by a mixed-integer cone programme, with hosting capacity as a benefit."""

from .method import propose

__all__ = ["propose"]
