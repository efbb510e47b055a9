"""The siting and sizing methods. Each module has `propose(task, workers)`."""

import importlib
from typing import get_args

from ...study.tables.batteries import MethodName
from ..task import Method

NAMES: tuple[str, ...] = get_args(MethodName)


def method(name: str) -> Method:
    """Imported on demand, as the solvers behind them are slow to load."""
    return importlib.import_module(f"{__name__}.{name}").propose
