from datetime import timedelta

from feederflex.controller.gateways.gate import SetpointGate
from tests.support.setpoints import at, setpoint


def test_a_setpoint_holds_until_it_expires():
    gate = SetpointGate()
    assert gate.admit(setpoint(5), at(1)) is None
    assert gate.holding(at(9.9)).p_kw == 5
    assert gate.holding(at(10)) is None


def test_stale_early_repeated_and_overtaken_setpoints_change_nothing():
    gate = SetpointGate()
    gate.admit(setpoint(5, seq=7), at(0))
    assert gate.admit(setpoint(1, seq=8, time=at(-60)), at(1)) == "expired"
    assert gate.admit(setpoint(2, seq=99, time=at(3600)), at(1)) == "future"
    assert gate.admit(setpoint(3, seq=7), at(1)) == "out of order"
    assert gate.admit(setpoint(4, seq=6, time=at(1)), at(1)) == "out of order"
    assert gate.holding(at(1)).p_kw == 5
    assert gate.admit(setpoint(6, seq=8), at(1)) is None


def test_a_sender_that_lost_its_count_is_heard_once_the_old_order_ends_but_a_replay_is_not():
    gate = SetpointGate()
    gate.admit(setpoint(5, seq=2**62), at(0))
    assert gate.admit(setpoint(9, seq=3, time=at(-5), seconds=600), at(11)) == "out of order"
    assert gate.admit(setpoint(1, seq=1, time=at(11)), at(11)) is None


def test_a_stop_is_obeyed_whatever_its_date():
    for time in (at(-3600), at(3600)):
        gate = SetpointGate()
        gate.admit(setpoint(5), at(0))
        assert gate.admit(setpoint(0, seq=2, time=time), at(1)) is None
        assert getattr(gate.holding(at(1)), "p_kw", 0) == 0


def test_no_clock_and_no_sender_can_stretch_a_setpoint():
    gate = SetpointGate(longest=timedelta(seconds=60))
    gate.admit(setpoint(5, time=at(25)), at(0))
    assert gate.holding(at(10)) is None
    endless = setpoint(5, seq=2, time=at(20), seconds=1e6)
    gate.admit(endless, at(10))
    assert gate.holding(at(69)) is not None
    assert gate.holding(at(70)) is None
    assert gate.admit(endless, at(71)) == "out of order"


def test_a_clock_that_steps_back_ends_it_for_good():
    gate = SetpointGate()
    gate.admit(setpoint(5), at(0))
    assert gate.holding(at(-3600)) is None
    assert gate.holding(at(1)) is None
