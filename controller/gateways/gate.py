"""Which setpoint holds: the receiver's side of the contract, with no clock of its own."""

from datetime import datetime, timedelta

from ..messages import Setpoint

CLOCK_SKEW = timedelta(seconds=30)


class SetpointGate:
    """Lets through only setpoints that are fresh and in order, and says until when the last one holds."""

    def __init__(self, longest: timedelta | None = None) -> None:
        """`longest` caps how long any one setpoint holds, whatever its `valid_until`."""
        self._longest = longest
        self._last: Setpoint | None = None
        self._span: tuple[datetime, datetime] | None = None

    def admit(self, setpoint: Setpoint, now: datetime) -> str | None:
        """None if it now holds; else why not: `expired`, `future` or `out of order`."""
        # A stop is safe whatever the clocks say, and must not leave an older setpoint running.
        stop = not (setpoint.p_kw or setpoint.q_kvar or setpoint.phases)
        if setpoint.valid_until <= now and not stop:
            return "expired"
        if setpoint.time > now + CLOCK_SKEW and not stop:
            return "future"
        last = self._last
        # A sender that lost its count is heard again once its old orders have run out.
        if last and setpoint.seq <= last.seq and (self.holding(now) or setpoint.time <= last.time):
            return "out of order"
        # Its life counts from receipt at the latest, so a sender's fast clock cannot stretch it.
        life = setpoint.valid_until - max(setpoint.time, now)
        until = now + min(life, self._longest or life)
        # A stop's date is unchecked, so it must not become the date that later setpoints have to beat.
        time = min(setpoint.time, now) if stop else setpoint.time
        self._last = setpoint.model_copy(update={"valid_until": until, "time": time})
        self._span = now, until
        return None

    def holding(self, now: datetime) -> Setpoint | None:
        """The setpoint in force. A clock that has stepped back ends it, as its age is then unknown."""
        if self._span and not self._span[0] <= now < self._span[1]:
            self._span = None
        return self._last if self._span else None
