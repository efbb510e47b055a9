"""Battery schedules for given sites over one horizon."""

from .horizon import Opening, Site
from .nlp import SolverError
from .solve import Dispatch, dispatch

__all__ = ["Dispatch", "Opening", "Site", "SolverError", "dispatch"]
