from datetime import UTC, datetime

import pytest

from feederflex.controller.gateways.driver import Reversed
from feederflex.controller.gateways.runtime import Gateway
from feederflex.controller.topics import Topics
from feederflex.sim.broker import embedded_broker
from feederflex.sim.devices.direct import SimulatedDriver
from tests.support.mqtt import Listener
from tests.support.servers import Mosquitto, wait_until
from tests.support.setpoints import Clock, inverter, setpoint

TOPIC = "feederflex/default/battery/b1/setpoint"


@pytest.fixture
def daemon():
    with embedded_broker() as url, Listener(url, "feederflex/default/battery/b1/state") as listener:
        yield listener


def gateway_for(daemon, driver, **options):
    options = {"max_kw": 30, "period_seconds": None, "clock": Clock()} | options
    return Gateway(daemon.endpoint, Topics(), "b1", driver, **options)


def deliver(daemon, gateway, order):
    assert gateway.link.wait_connected(30)
    daemon.send(TOPIC, order.encode())
    assert gateway.wait_for(order.seq, 30)


def test_on_a_fast_clock_it_follows_a_setpoint_to_its_end_and_reports(daemon):
    clock = Clock()
    with gateway_for(daemon, SimulatedDriver(inverter()), clock=clock) as gateway:
        deliver(daemon, gateway, setpoint(18, seconds=3600))
        clock.advance(1800)
        gateway.step()
        clock.advance(7200)
        gateway.step()
    wait_until(lambda: len(daemon.heard) == 3)
    half, end, last = daemon.bodies("state")
    assert half == {
        "time": "2024-03-31T01:00:00+00:00",
        "soc": 0.5,
        "p_kw": 18,
        "q_kvar": 0,
        "available": True,
    }
    assert (end["p_kw"], end["soc"]) == (0, pytest.approx(0.4))
    assert last["available"] is False


def test_its_own_limit_binds_and_leaving_zeroes_the_battery(daemon):
    battery = inverter()
    with gateway_for(daemon, SimulatedDriver(battery), max_kw=10) as gateway:
        deliver(daemon, gateway, setpoint(-1e6))
        assert battery.power.kva == -10
        deliver(daemon, gateway, setpoint(6, seq=2, q_kvar=-50))
        assert battery.power.kva == 6 - 8j
    assert battery.power.kva == 0


def test_retained_and_broken_setpoints_are_counted_without_a_flood(daemon, caplog):
    battery = inverter()
    daemon.send(TOPIC, setpoint(5).encode(), retain=True)
    daemon.flush(30)
    with gateway_for(daemon, SimulatedDriver(battery)) as gateway:
        wait_until(lambda: gateway.ignored["retained"])
        for _ in range(100):
            daemon.send(TOPIC, setpoint(5).encode().replace(b"5.0", b"NaN"))
        wait_until(lambda: gateway.ignored["invalid"] == 100)
        assert battery.power.kva == 0
    assert len(caplog.records) < 10


def test_a_fault_in_a_driver_stops_the_battery_and_not_the_gateway(daemon):
    class Buggy(SimulatedDriver):
        def apply(self, power, now, until):
            super().apply(power, now, until)
            if power.p_kw == 13:
                raise KeyError("a bug")

    with gateway_for(daemon, Buggy(inverter())) as gateway:
        deliver(daemon, gateway, setpoint(13))
        state = gateway.step()
        assert (state.available, state.p_kw) == (False, 0)
        assert "a bug" in state.reason
        deliver(daemon, gateway, setpoint(12, seq=2))
        assert gateway.step().available


def test_a_device_of_the_other_sign_is_turned_round_both_ways(daemon):
    battery = inverter()
    with gateway_for(daemon, Reversed(SimulatedDriver(battery), p=False, q=True)) as gateway:
        deliver(daemon, gateway, setpoint(3, q_kvar=4))
        assert battery.power.kva == 3 - 4j
        assert gateway.step().q_kvar == 4


def test_with_the_broker_gone_it_commands_zero_by_itself(tmp_path):
    class Latching(SimulatedDriver):
        """A device with no timer of its own."""

        def apply(self, power, now, until):
            super().apply(power, now, datetime(2199, 1, 1, tzinfo=UTC))

    battery, clock = inverter(), Clock()
    with (
        Mosquitto(tmp_path) as broker,
        Listener(broker.url) as daemon,
        gateway_for(daemon, Latching(battery), clock=clock, period_seconds=0.02) as gateway,
    ):
        deliver(daemon, gateway, setpoint(5))
        daemon.next("state", lambda state: state["p_kw"] == 5)
        broker.kill()
        clock.advance(10)
        wait_until(lambda: battery.power.kva == 0)
