"""The study file, what it costs, and the power flow without new batteries."""

from .loading import load_study
from .plan_file import read_plan, with_plan
from .power_flow import flow
from .starter import init
from .study import Study
from .tables.batteries import Battery

__all__ = ["Battery", "Study", "flow", "init", "load_study", "read_plan", "with_plan"]
