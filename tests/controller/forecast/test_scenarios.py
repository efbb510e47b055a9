"""The errors assumed while few have been seen."""

import numpy as np
import pytest

from feederflex.controller.forecast.scenarios import error_paths


@pytest.mark.parametrize(("error_kw", "least", "most"), [(np.nan, 1, 1), (0.0, 0.3, 0.6), (40.0, 2, 4)])
def test_assumed_errors_move_towards_those_seen(error_kw, least, most):
    mean_kw, past = np.full(24, 100.0), np.full((60, 24), np.nan)
    unproven = error_paths(past, mean_kw, 1.0)
    past[0] = error_kw
    ratio = error_paths(past, mean_kw, 1.0)[-10:].std() / unproven[-10:].std()
    assert least <= ratio <= most
