"""SIGTERM, SIGINT and SIGHUP, as flags. Light enough to be set up before the slow imports."""

import signal
import sys
from typing import Self


class Signals:
    """Until `started` is set there is nothing to wind down, and a stop exits at once."""

    def __init__(self) -> None:
        self.started = self.stop = self.reload = False

    def __enter__(self) -> Self:
        numbers = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
        self._before = {number: signal.signal(number, self._handle) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            # A second signal during the exit must not turn a clean stop into a failure.
            signal.signal(number, signal.SIG_IGN if self.stop else handler)

    def _handle(self, number: int, _frame: object) -> None:
        if number == signal.SIGHUP:
            self.reload = True
            return
        self.stop = True
        if not self.started:
            sys.exit(0)
