"""The table on live control."""

from pydantic import Field

from .base import Name, Table


class Control(Table):
    """`[control]`: how the control loop runs."""

    site: Name = "default"
    """The site's name in MQTT topics."""
    replan_minutes: float = Field(15, gt=0)
    """Time between plans."""
    setpoint_seconds: float = Field(5, gt=0)
    """Time between setpoints."""
    smoothing: float = Field(0.5, ge=0, le=1)
    """Weight of the previous plan in the next."""
