"""A site for the daemon to run: a study, its meter and inverters on a real broker, and `feederflex run` itself."""

import json
import os
import subprocess
import threading
import time
import urllib.error
import urllib.request
from datetime import UTC, datetime, timedelta
from itertools import count, pairwise
from pathlib import Path

import psutil
from prometheus_client.parser import text_string_to_metric_families

from tests.support.command import FEEDERFLEX
from tests.support.mqtt import Listener
from tests.support.servers import wait_until

PREFIX = "feederflex/default/"
TOKEN = "a-token-for-the-tests"
PEAK_KW = 900

_NETWORK = """\
function mpc = town
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 1 0 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 0 0 10 -10 1 10 1 10 0];
mpc.branch = [1 2 0.025 0.025 0 0 0 0 0 0 1 -360 360];
"""
_STUDY = """\
network.file = "town.m"
time.step_minutes = 60
technology = { depth_of_discharge = 0.8, cost_per_kwh = 0 }
objective = { services = ["peak"], peak_direction = "import" }
control = { setpoint_seconds = 0.5, response_seconds = 0 }
http.port = 0
loads = [{ match = "*", profile = { file = "load.csv", unit = "kW", row_minutes = 60 } }]
"""


def battery_table(name):
    return f'[[batteries]]\nname = {json.dumps(name, ensure_ascii=False)}\nbus = "2"\nkwh = 1000\nkw = 400\n'


def town_study(folder, batteries=("b1",), extra="", peak_at=None):
    """A synthetic town whose daily peak is in this hour and the next, so a charged battery discharges now."""
    hour = (peak_at or datetime.now(UTC)).hour
    rows = [PEAK_KW if (row - hour) % 24 < 2 else 300 for row in range(24)]
    (folder / "town.m").write_text(_NETWORK)
    (folder / "load.csv").write_text("\n".join(["load", *map(str, rows)]) + "\n")
    (folder / "study.toml").write_text(_STUDY + "".join(map(battery_table, batteries)) + extra)
    return folder / "study.toml"


def at(body, field="time"):
    return datetime.fromisoformat(body[field])


class Field(Listener):
    """The meter and inverters, written against the message contract alone. Tests change their attributes."""

    def __init__(self, broker):
        super().__init__(
            broker, PREFIX + "battery/+/setpoint", PREFIX + "battery/+/schedule", PREFIX + "status"
        )
        self.states = {"b1": {"soc": 0.9, "available": True}}
        self.demand_kw = PEAK_KW
        """None silences the meter."""
        self.offset = timedelta()
        self._reporter = threading.Thread(target=self._report, daemon=True)
        self._done = threading.Event()

    def __enter__(self):
        self.start()
        self._reporter.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._reporter.join()
        self.close()

    def now(self):
        return datetime.now(UTC) + self.offset

    def tell(self, topic, retain=False, **fields):
        self.send(PREFIX + topic, {"time": self.now(), **fields}, retain)

    def setpoints(self, battery="b1"):
        return self.bodies(f"/{battery}/setpoint")

    def setpoint(self, condition=lambda p_kw: True, battery="b1", seconds=60):
        return self.next(f"/{battery}/setpoint", lambda body: condition(body["p_kw"]), seconds)

    def discharging(self, battery="b1"):
        return self.setpoint(lambda p_kw: p_kw > 50, battery)

    def status(self, mode=None, saying="", seconds=60):
        return self.next(
            "/status", lambda body: mode in (None, body["mode"]) and saying in body["reason"], seconds
        )

    def longest_gap_seconds(self, since):
        times = [since, *(at(body) for body in self.setpoints() if at(body) > since), self.now()]
        return max(later - earlier for earlier, later in pairwise(times)).total_seconds()

    def _power_kw(self, name):
        ending = f"/{name}/setpoint"
        last = next((json.loads(m.payload) for m in reversed(self.heard) if m.topic.endswith(ending)), None)
        return last["p_kw"] if last and at(last, "valid_until") > self.now() else 0.0

    def _report(self):
        for number in count():
            stamp, states = self.now().isoformat(), dict(self.states)
            power_kw = {name: self._power_kw(name) * state["available"] for name, state in states.items()}
            bodies = {
                f"battery/{name}/state": state | {"p_kw": power_kw[name]} for name, state in states.items()
            }
            if (demand_kw := self.demand_kw) is not None:
                bodies["meter/source"] = {"p_kw": demand_kw - sum(power_kw.values()) + number % 7 / 10}
            for topic, body in bodies.items():
                self.publish(PREFIX + topic, json.dumps({"time": stamp, **body}).encode())
            if self._done.wait(0.25):
                return


class Running:
    """`feederflex run` as a process. Its log comes through a pipe, which no limit on files can touch."""

    def __init__(self, study, broker, state, *arguments, **environment):
        command = [*FEEDERFLEX, "run", study, "--broker", broker, "--state", state, *arguments]
        environment = os.environ | {"FEEDERFLEX_OPERATOR_TOKEN": TOKEN} | environment
        self.started = time.monotonic()
        self.process = psutil.Popen(
            list(map(str, command)), stderr=subprocess.PIPE, text=True, env=environment
        )
        self.lines = []
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.kill()
        if failure:
            print("".join(self.lines))
        else:
            assert "Traceback" not in "".join(self.lines), "".join(self.lines)

    def _read(self):
        with self.process.stderr as lines:
            for line in lines:
                self.lines.append(line)

    def kill(self):
        if self.process.poll() is None:
            self.process.kill()
        return self.ended()

    def ended(self):
        status = self.process.wait(60)
        self._reader.join(10)
        return status

    def own_seconds(self):
        """Since it was started, less the time that its main thread has waited for a processor."""
        statistics = Path(f"/proc/{self.process.pid}/schedstat")
        queued_ns = int(statistics.read_text().split()[1]) if statistics.exists() else 0
        return time.monotonic() - self.started - queued_ns / 1e9

    def events(self, kind):
        entries = [json.loads(line) for line in list(self.lines) if line.startswith("{")]
        return [entry["text"] for entry in entries if entry["event"] == kind]

    def logged(self, kind, saying=""):
        found = lambda: next((text for text in self.events(kind) if saying in text), None)  # noqa: E731
        return wait_until(found, 60, lambda: f"{kind}: {saying} in {''.join(self.lines)}")

    @property
    def page(self):
        return self.logged("http", "page is at").split()[-1]

    def http(self, path, body=None, **headers):
        return http(self.page + path, body, **headers)

    def api(self, path):
        status, text = self.http(f"api/{path}")
        assert status == 200, text
        return json.loads(text)

    def order(self, action, **fields):
        body = {"action": action, "confirm": True, **fields}
        return self.http("api/commands", body, Authorization=f"Bearer {TOKEN}")

    def metric(self, name, **labels):
        """Summed over the labels not given."""
        samples = (
            s for family in text_string_to_metric_families(self.http("metrics")[1]) for s in family.samples
        )
        return sum(
            s.value for s in samples if s.name == f"feederflex_{name}" and labels.items() <= s.labels.items()
        )

    def solver(self):
        def living():
            return [child for child in self.process.children() if child.status() != psutil.STATUS_ZOMBIE]

        return wait_until(living, 60, "a worker")[0]


def http(url, body=None, **headers):
    """The status and the text. Underscores in header names are hyphens."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    headers = {"Content-Type": "application/json"} | {k.replace("_", "-"): v for k, v in headers.items()}
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, data, headers), timeout=30) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()
