"""Many studies planned in one run, and ranked by benefit."""

from .finding import find_studies, names_many
from .run import Portfolio, plan_many

__all__ = ["Portfolio", "find_studies", "names_many", "plan_many"]
