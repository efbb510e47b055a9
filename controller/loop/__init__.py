"""The control loop, which the daemon and the simulator both drive."""

from .history import profile_history
from .loop import ControlLoop
from .plan import Plan, PlanRequest, TrainingRequest
from .replanner import Replanner
from .view import Decision, View

__all__ = [
    "ControlLoop",
    "Decision",
    "Plan",
    "PlanRequest",
    "Replanner",
    "TrainingRequest",
    "View",
    "profile_history",
]
