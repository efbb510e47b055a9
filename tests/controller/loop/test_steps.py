from datetime import timedelta

import pandas as pd
import pytest

from feederflex.controller.loop.steps import Steps


@pytest.mark.parametrize(
    ("zone", "day", "span", "hours"),
    [
        ("Europe/London", "2021-03-28", "day", 23),
        ("Europe/London", "2021-10-31", "day", 25),
        ("Asia/Kathmandu", "2021-06-01", "day", 24),
        ("Europe/London", "2021-03-01", "month", 31 * 24 - 1),
    ],
)
def test_windows_follow_the_local_calendar(zone, day, span, hours):
    steps, midnight_s = Steps.of(timedelta(hours=1), zone), pd.Timestamp(day, tz=zone).timestamp()
    first = steps.at(midnight_s)
    assert steps.start_s(first) == midnight_s
    assert steps.left_in_window(first, span) == hours
    assert (
        steps.window(first, span)
        == steps.window(first + hours - 1, span)
        != steps.window(first + hours, span)
    )
