"""The daemon, a broker, gateways and devices together, as real processes."""

from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest

from feederflex.controller.endpoint import Endpoint
from feederflex.sim.devices.modbus import modbus_server
from feederflex.sim.devices.sunspec import SunSpecDevice
from feederflex.sim.devices.victron import VictronDevice
from tests.support.daemon import town_study
from tests.support.deployment import DeployedBroker, compose_file
from tests.support.mqtt import Listener
from tests.support.running import running
from tests.support.servers import Mosquitto, VictoriaMetrics, wait_until
from tests.support.setpoints import inverter, setpoint

START_SECONDS = 120


def order_by_hand(operator, daemon, p_kw):
    """Once the daemon is sending setpoints."""
    wait_until(lambda: operator.bodies("/setpoint") or daemon.poll() is not None, START_SECONDS)
    assert daemon.poll() is None, daemon.log()
    now = datetime.now(UTC)
    manual = {"time": now, "action": "manual", "p_kw": p_kw, "valid_until": now + timedelta(minutes=10)}
    operator.send("feederflex/default/command", manual)


def as_in_compose(service, places):
    """A service's own command and environment, with the container's paths and hosts moved here."""

    def moved(text):
        for inside, here in places.items():
            text = text.replace(inside, str(here))
        return text

    settings = compose_file()["services"][service]
    environment = {name: moved(value) for name, value in settings["environment"].items()}
    return running(*map(moved, settings["command"]), **environment)


def test_the_deployed_stack_works_over_tls_and_only_the_daemon_commands(tmp_path):
    with DeployedBroker(tmp_path) as broker, VictoriaMetrics(tmp_path) as database:
        places = {
            "/study/study.toml": town_study(tmp_path),
            "=/state": f"={tmp_path / 'state'}",
            "/run/secrets/daemon.password": broker.password_file("daemon"),
            "/run/secrets/gateway.password": broker.password_file("b1"),
            "/run/secrets": broker.secrets,
            "mqtts://mosquitto:8883": broker.url,
            "http://influxdb:8086": database.url,
            "0.0.0.0": "127.0.0.1",
        }
        with (
            Listener(broker.certificate_endpoint("operator")) as operator,
            Listener(broker.endpoint("b1")) as inverter_account,
            Listener(broker.endpoint("dms")) as dms,
            as_in_compose("daemon", places) as daemon,
            as_in_compose("gateway", places) as gateway,
        ):
            order_by_hand(operator, daemon, 7)
            operator.next("b1/state", lambda state: state["p_kw"] == 7, START_SECONDS)
            assert wait_until(lambda: operator.bodies("b1/schedule"), START_SECONDS)
            dms.send("feederflex/default/meter/source", {"time": datetime.now(UTC), "p_kw": 33.0})

            forged = setpoint(-29, seq=2**62, time=datetime.now(UTC), seconds=600).encode()
            for account in (inverter_account, dms, operator):
                account.send("feederflex/default/battery/b1/setpoint", forged)
                assert account.flush(30)
            operator.next("b1/setpoint")
            operator.next("b1/state", lambda state: state["p_kw"] == 7)
            assert not [body for body in operator.bodies("b1/setpoint") if body["seq"] == 2**62]
            assert wait_until(lambda: database.series("meter_p_kw"))[0]["values"] == [33]

            daemon.terminate()
            assert daemon.wait(60) == 0
            operator.next("b1/state", lambda state: state["p_kw"] == 0)
            logs = daemon.log() + gateway.log()
    secrets = [path for path in broker.secrets.rglob("*") if path.suffix in (".password", ".token")]
    assert secrets
    assert not [path.name for path in secrets if path.read_text() in logs]


def test_sunspec_and_victron_devices_follow_the_daemon_and_stop_when_it_is_killed(tmp_path):
    study = town_study(tmp_path, ["s", "v"])
    with ExitStack() as stack:
        enter = stack.enter_context
        broker, gx = enter(Mosquitto(tmp_path)), enter(Mosquitto(tmp_path))
        operator = enter(Listener(broker.url))
        sunspec = SunSpecDevice(inverter(datetime.now(UTC)))
        victron = enter(VictronDevice(inverter(datetime.now(UTC)), Endpoint.of(gx.url)))
        for options in (
            ["--battery=s", "--driver=sunspec", f"--device=127.0.0.1:{enter(modbus_server(sunspec))}"],
            ["--battery=v", "--driver=victron", f"--device={gx.url}", f"--portal-id={victron.portal_id}"],
        ):
            enter(running("gateway", "--broker", broker.url, "--kw=30", *options))
        daemon = enter(running("run", study, "--broker", broker.url, "--state", tmp_path / "state"))

        order_by_hand(operator, daemon, 12)
        for name, device in (("s", sunspec), ("v", victron)):
            operator.next(f"{name}/state", lambda state: state["p_kw"] == pytest.approx(12), START_SECONDS)
            assert device.inverter.energy_kwh < 60
        wait_until(lambda: sunspec.power.p_kw == 12 == victron.power.p_kw)

        daemon.kill()
        wait_until(lambda: sunspec.power.kva == 0 == victron.power.kva)
        wait_until(lambda: not operator.bodies("status")[-1]["online"])
        for name in "sv":
            assert operator.bodies(f"{name}/setpoint")[-1]["p_kw"] == 12, "no zero came from the daemon"
            assert operator.next(f"{name}/state", lambda state: state["available"])["p_kw"] == 0
