"""What a gateway needs of an inverter."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Protocol

from .power import Power


class DeviceError(Exception):
    """The device cannot be reached, or cannot safely be commanded. The text says why."""


@dataclass(frozen=True)
class Reading:
    """In our signs: positive is into the network. `fault` says why it cannot follow setpoints."""

    soc: float | None
    p_kw: float
    q_kvar: float = 0.0
    fault: str | None = None


class Driver(Protocol):
    """Connects when first used and again after a failure. Methods raise DeviceError within seconds."""

    def apply(self, power: Power, now: datetime, until: datetime) -> None:
        """Command this power, with the device's own reversion timer running, and check that it was taken."""
        ...

    def zero(self, now: datetime) -> None:
        """Command zero with no precondition: the last resort when `apply` fails."""
        ...

    def read(self, now: datetime) -> Reading: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class Reversed:
    """A device whose sign of P or Q is the opposite of what its protocol leads one to expect."""

    driver: Driver
    p: bool
    q: bool

    def apply(self, power: Power, now: datetime, until: datetime) -> None:
        phases = {phase: self._turned(part) for phase, part in power.phases.items()}
        self.driver.apply(Power(self._turned(power.kva), phases), now, until)

    def zero(self, now: datetime) -> None:
        self.driver.zero(now)

    def read(self, now: datetime) -> Reading:
        reading = self.driver.read(now)
        kva = self._turned(complex(reading.p_kw, reading.q_kvar))
        return replace(reading, p_kw=kva.real, q_kvar=kva.imag)

    def close(self) -> None:
        self.driver.close()

    def _turned(self, kva: complex) -> complex:
        return complex(-kva.real if self.p else kva.real, -kva.imag if self.q else kva.imag)
