"""Periodic jobs on APScheduler, set up so that none is skipped for being late or held up by another."""

import logging
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from apscheduler import events
from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

_STEP_SECONDS = 1.0
_WATCH_SECONDS = 0.1

_FAULTS = {
    events.EVENT_JOB_ERROR: "failed",
    events.EVENT_JOB_MISSED: "missed",
    events.EVENT_JOB_MAX_INSTANCES: "overlapped",
}

# We report its faults ourselves, with a limit on the rate.
_QUIET = logging.Logger("apscheduler", logging.CRITICAL)
logging.getLogger("apscheduler.executors").setLevel(logging.CRITICAL)


class _Every(BaseTrigger):
    """On multiples of the period, from now on.

    APScheduler's own interval trigger lists every run since the last, which takes for ever once a clock
    that booted in 1970 is set.
    """

    def __init__(self, seconds: float) -> None:
        self.period = timedelta(seconds=seconds)

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return now + self.period - (now - datetime.fromtimestamp(0, UTC)) % self.period


class Jobs:
    """`on_fault(job, fault, error)` hears of runs that failed, were missed or overlapped.

    `on_step(seconds)` hears of steps of the system clock.
    """

    def __init__(
        self, on_fault: Callable[[str, str, BaseException | None], None], on_step: Callable[[float], None]
    ) -> None:
        self._on_fault, self._on_step = on_fault, on_step
        self._patient: set[str] = set()
        self._stopped = threading.Event()
        self._scheduler = BackgroundScheduler(
            timezone=UTC,
            logger=_QUIET,
            job_defaults={"misfire_grace_time": None, "coalesce": True, "max_instances": 1},
        )
        self._scheduler.add_listener(self._heard, sum(_FAULTS))

    def add(self, name: str, work: Callable[[], object], seconds: float, *, patient: bool = False) -> None:
        """Each job has its own thread. A `patient` one may take longer than its period."""
        if patient:
            self._patient.add(name)
        self._scheduler.add_executor(ThreadPoolExecutor(1, {"thread_name_prefix": name}), name)
        self._scheduler.add_job(work, _Every(seconds), id=name, executor=name)

    def change_period(self, name: str, seconds: float) -> None:
        self._scheduler.reschedule_job(name, trigger=_Every(seconds))

    def start(self) -> None:
        self._scheduler.start()
        threading.Thread(target=self._follow_clock, name="clock", daemon=True).start()

    def _follow_clock(self) -> None:
        """After a step back, every job would otherwise wait for its old time to come round."""
        offset = time.time() - time.monotonic()
        while not self._stopped.wait(_WATCH_SECONDS):
            before, wall, after = time.monotonic(), time.time(), time.monotonic()
            if after - before > _WATCH_SECONDS:  # interrupted between the readings
                continue
            step, offset = wall - after - offset, wall - after
            if abs(step) >= _STEP_SECONDS:
                self._on_step(step)
                for job in self._scheduler.get_jobs():
                    job.modify(next_run_time=datetime.now(UTC))

    def stop(self) -> None:
        self._stopped.set()
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)

    def _heard(self, event: Any) -> None:
        fault = _FAULTS[event.code]
        if fault != "overlapped" or event.job_id not in self._patient:
            self._on_fault(event.job_id, fault, getattr(event, "exception", None))
