"""No sequence of messages makes a setpoint exceed a limit."""

import math
from datetime import timedelta

import numpy as np
import pytest

from feederflex.controller.loop import ControlLoop, Replanner
from feederflex.controller.messages import BatteryState, Command, MeterReading, Setpoint
from tests.support.loop import EVENING
from tests.support.studies import street_study

KW, KWH, RAMP, INTERVAL_S, EFFICIENCY = 30.0, 2.0, 2.0, 5.0, 0.9
WILD = [math.nan, math.inf, -math.inf, 1e300, -1e7, 0.0]


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    study = street_study(
        tmp_path_factory.mktemp("street"),
        time={"step_minutes": 120},
        limits={"v_min_pu": 0.98, "import_max_kw": 45},
        technology={"round_trip_efficiency": EFFICIENCY**2, "reactive": True, "per_phase": True},
        batteries=[{"name": "b", "bus": "18", "kwh": KWH, "kw": KW, "ramp_kw_per_s": RAMP}],
    )
    return study, Replanner(study)(ControlLoop(study).due(EVENING))


def any_message(random, now):
    def number(low, high):
        return random.choice(WILD) if random.random() < 0.1 else random.uniform(low, high)

    time = now + timedelta(seconds=float(random.choice([0, 0, 0, 0, -3, 4, -500, 500])))
    kind = random.choice(["state", "source", "18.a", "command"], p=[0.4, 0.25, 0.2, 0.15])
    if kind == "state":
        soc = random.choice([number(-0.1, 1.1), random.uniform(0.09, 0.13), random.uniform(0.97, 1.01)])
        return "b", BatteryState.model_construct(
            time=time, soc=soc, p_kw=number(-KW, KW), available=random.random() > 0.05
        )
    if kind != "command":
        return kind, MeterReading.model_construct(time=time, p_kw=number(-200, 200), v_pu=number(0.8, 1.2))
    action = random.choice(["hold", "manual", "manual", "resume", "resume"])
    until = time + timedelta(seconds=random.uniform(-5, 60))
    return None, Command.model_construct(
        time=time, action=action, p_kw=number(-90, 90), q_kvar=number(-90, 90), valid_until=until
    )


def drawn_kwh(setpoint, start, end):
    hours = max((min(end, setpoint.valid_until) - max(start, setpoint.time)).total_seconds(), 0) / 3600
    return max(setpoint.p_kw / EFFICIENCY, setpoint.p_kw * EFFICIENCY) * hours


@pytest.mark.parametrize("seed", range(8))
def test_no_sequence_of_messages_breaks_a_limit(planned, seed):
    study, plan = planned
    random, loop, now = np.random.default_rng(seed), ControlLoop(study), EVENING
    assert loop.accept(plan, now)
    last, energy_kwh, reported_kw, known_at, sent = None, math.nan, 0.0, now, []
    for _ in range(100):
        now += timedelta(seconds=float(random.choice([INTERVAL_S, INTERVAL_S, 0.5, 9, 40])))
        for name, message in (any_message(random, now) for _ in range(random.integers(4))):
            cause = loop.observe(name, message, now) if name else loop.command(message, now)
            if name == "b" and cause is None:
                energy_kwh, known_at = message.soc * KWH, min(message.time, now)
                reported_kw = message.p_kw
        setpoint = Setpoint.decode(loop.decide(now).setpoints["b"].encode())

        assert all(math.hypot(leg.p_kw, leg.q_kvar) <= KW / 3 + 1e-6 for leg in setpoint.phases.values())
        assert now < setpoint.valid_until <= now + timedelta(seconds=2 * INTERVAL_S)
        assert last is None or setpoint.seq > last.seq
        ends = [one.time for one in sent[1:]] + [now]
        before_kwh = energy_kwh - sum(
            drawn_kwh(one, known_at, end) for one, end in zip(sent, ends, strict=False)
        )
        after_kwh = before_kwh - drawn_kwh(setpoint, now, setpoint.valid_until)
        if math.isnan(energy_kwh):
            assert setpoint.p_kw == setpoint.q_kvar == 0
        else:
            assert min(before_kwh, 0.1 * KWH) - 1e-6 <= after_kwh <= max(before_kwh, KWH) + 1e-6
        running = last is not None and now <= last.valid_until
        # With no setpoint in force, the ramp starts from whatever the inverter has since said it is doing.
        from_kw, elapsed_s = reported_kw * (last is None or known_at > last.valid_until), INTERVAL_S
        if running:
            from_kw, elapsed_s = last.p_kw, (now - last.time).total_seconds()
        if abs(setpoint.p_kw - from_kw) > RAMP * elapsed_s + 1e-6:
            unreported_kwh = 2 * KW / EFFICIENCY * (now - known_at).total_seconds() / 3600
            at_a_limit = min(abs(after_kwh - 0.1 * KWH), abs(after_kwh - KWH)) < unreported_kwh + 1e-6
            assert abs(setpoint.p_kw) < 1e-6 or (at_a_limit and 0 < setpoint.p_kw / from_kw < 1)
        last = setpoint
        sent.append(setpoint)
    assert sum(abs(one.p_kw) > 1 for one in sent) > 10
