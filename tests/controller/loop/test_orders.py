import pytest

from feederflex.controller.loop.orders import Orders
from feederflex.controller.loop.steps import moment
from feederflex.controller.messages import Command

START_S = 1.6e9
NOW_S = START_S + 5


@pytest.fixture
def orders():
    return Orders(["b1", "b2"])


def give(orders, action, second, battery=None):
    return orders.take(Command(time=moment(START_S + second), action=action, battery=battery), NOW_S)


def test_a_second_hold_with_the_same_stamp_holds_again(orders):
    assert [give(orders, action, 0) for action in ("hold", "resume", "hold")] == [None] * 3
    assert [give(orders, "hold", 0), give(orders, "resume", 0)] == ["duplicate"] * 2
    assert orders.on("b1", NOW_S).action == "hold"


def test_a_hold_replayed_after_a_later_resume_is_ignored(orders):
    assert [give(orders, "hold", 0), give(orders, "resume", 1), give(orders, "hold", 0)] == [
        None,
        None,
        "late",
    ]


def test_a_stamp_in_whole_seconds_is_not_late_within_its_second(orders):
    assert [give(orders, "resume", 0.4), give(orders, "hold", 0)] == [None, None]
    assert [give(orders, "hold", 1.4), give(orders, "resume", 1.2)] == [None, "late"]


def test_a_delayed_resume_of_the_site_does_not_end_a_newer_hold(orders):
    assert [give(orders, "hold", 3, "b1"), give(orders, "resume", 1)] == [None, "late"]
    assert orders.on("b1", NOW_S).action == "hold"
    assert give(orders, "hold", 1) is None
