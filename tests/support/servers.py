"""Real servers on free loopback ports. Each is a context manager, and can be stopped and started again."""

import getpass
import json
import signal
import socket
import subprocess
import time
import urllib.parse
import urllib.request
from pathlib import Path

from tests.support.paths import program

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=30.0, what=None):
    """The first true value of `condition()`. `what` is text, or a function that gives it, for the failure."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s for {what() if callable(what) else what or condition}")
        time.sleep(0.02)
    return value


class Server:
    """Making one reserves a port and starts nothing, so a client can be started first."""

    scheme = "http"

    def __init__(self, folder, port=None):
        self.port = port or free_port()
        self.folder = Path(folder) / f"{type(self).__name__.lower()}-{self.port}"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    @property
    def url(self):
        return f"{self.scheme}://127.0.0.1:{self.port}"

    @property
    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def start(self):
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(self.command(), stdout=log, stderr=log, cwd=self.folder)
        try:
            wait_until(lambda: self.process.poll() is not None or self.ready(), 60, lambda: self.log)
            assert self.process.poll() is None, self.log
        except BaseException:
            self.kill()
            raise
        return self

    def stop(self):
        """Cleanly, so that its data is there when it starts again."""
        self._end(signal.SIGTERM)

    def kill(self):
        self._end(signal.SIGKILL)

    def _end(self, how):
        if self.process is not None:
            self.process.send_signal(how)
            self.process.wait(60)
            self.process = None

    def command(self):
        raise NotImplementedError

    def ready(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def get(self, path, data=None, **query):
        address = f"{self.url}{path}?{urllib.parse.urlencode(query)}"
        with _DIRECT.open(address, data, timeout=30) as answer:
            return answer.read().decode()


class Mosquitto(Server):
    """Open to anyone on loopback, unless `config` gives other settings for its listener."""

    def __init__(self, folder, port=None, config="allow_anonymous true"):
        super().__init__(folder, port)
        self.config = config
        self.scheme = "mqtts" if "certfile" in config else "mqtt"

    def settings(self):
        return f"set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{self.config}\n"

    def command(self):
        # Started by root, it would change to an account that cannot read the test's files.
        (self.folder / "mosquitto.conf").write_text(f"user {getpass.getuser()}\n{self.settings()}")
        return [program("mosquitto"), "-c", "mosquitto.conf"]


class VictoriaMetrics(Server):
    """Takes InfluxDB 2 writes. It keeps numbers only, each field as the series `<measurement>_<field>`."""

    def command(self):
        return [
            program("victoria-metrics"),
            f"-httpListenAddr=127.0.0.1:{self.port}",
            "-storageDataPath=data",
            "-retentionPeriod=100y",
            "-search.latencyOffset=0s",
            "-search.disableCache",
            "-memory.allowedBytes=64MB",
        ]

    def series(self, match):
        """All points of the matching series: dicts of `metric` (the labels), `values`, `timestamps` (ms)."""
        self.get("/internal/force_flush")
        lines = self.get(
            "/api/v1/export", **{"match[]": match, "start": "1", "end": "4000000000"}
        ).splitlines()
        return [json.loads(line) for line in lines]


class InfluxDB1(Server):
    """Debian's InfluxDB 1.6: `/write` and InfluxQL, but none of the version 2 API."""

    def command(self):
        (self.folder / "influxdb.conf").write_text(
            f'reporting-enabled = false\nbind-address = "127.0.0.1:{free_port()}"\n'
            '[meta]\ndir = "meta"\n[data]\ndir = "data"\nwal-dir = "wal"\n[monitor]\nstore-enabled = false\n'
            f'[http]\nbind-address = "127.0.0.1:{self.port}"\n'
        )
        return [program("influxd"), "run", "-config", "influxdb.conf"]

    def query(self, influxql, database=""):
        """The first statement's result."""
        return json.loads(self.get("/query", b"", q=influxql, db=database))["results"][0]

    def write(self, lines, database):
        self.get("/write", "\n".join(lines).encode(), db=database)
