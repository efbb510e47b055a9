"""Cutting operations up and laying them end to end."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import TypeVar

import numpy as np

from ..study.operation import BatterySchedule, GeneratorSchedule, Operation

Schedule = TypeVar("Schedule", BatterySchedule, GeneratorSchedule)


def joined(parts: Sequence[Operation]) -> Operation:
    """All the parts must have the same batteries and generators."""
    return Operation(
        tuple(_combined(same, np.concatenate) for same in zip(*(p.batteries for p in parts), strict=True)),
        tuple(_combined(same, np.concatenate) for same in zip(*(p.generators for p in parts), strict=True)),
    )


def at_steps(operation: Operation, steps: slice | np.ndarray) -> Operation:
    def pick(arrays: list[np.ndarray]) -> np.ndarray:
        return arrays[0][steps]

    return Operation(
        tuple(_combined([one], pick) for one in operation.batteries),
        tuple(_combined([one], pick) for one in operation.generators),
    )


def _combined(schedules: Sequence[Schedule], how: Callable[[list[np.ndarray]], np.ndarray]) -> Schedule:
    names = [
        one.name for one in fields(schedules[0]) if isinstance(getattr(schedules[0], one.name), np.ndarray)
    ]
    return replace(schedules[0], **{name: how([getattr(one, name) for one in schedules]) for name in names})
