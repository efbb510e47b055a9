"""Tables on the daemon's connections."""

from .base import Table


class Mqtt(Table):
    """`[mqtt]`: the broker."""


class Influx(Table):
    """`[influx]`: the time-series server."""


class Http(Table):
    """`[http]`: the operator page."""


class Meter(Table):
    """`[[meters]]`: a measurement point."""
