"""The files of deploy/, and its broker with fresh secrets and certificates on free loopback ports."""

import json
import re
import subprocess
import sys
from dataclasses import replace

import yaml

from feederflex.controller.endpoint import Endpoint
from tests.support.paths import ROOT, program
from tests.support.servers import Mosquitto, free_port

DEPLOY = ROOT / "deploy"


def make_secrets(folder, *arguments, expect=0):
    program("openssl")
    command = [sys.executable, DEPLOY / "make_secrets.py", "--out", folder, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == expect, done.stderr
    return done


class DeployedBroker(Mosquitto):
    """Only paths and listening addresses differ from the files that are shipped."""

    def __init__(self, folder, inverters=("b1", "b2")):
        super().__init__(folder)
        self.scheme, self.certificate_port, self.secrets = "mqtts", free_port(), self.folder / "secrets"
        make_secrets(self.secrets, "--client-certificates", *(f"--inverter={name}" for name in inverters))

    def settings(self):
        text = (DEPLOY / "mosquitto" / "mosquitto.conf").read_text()
        for shipped, here in {
            "/run/secrets": self.secrets,
            "/mosquitto/config": DEPLOY / "mosquitto",
            "listener 8883\n": f"listener {self.port} 127.0.0.1\n",
            "listener 8884\n": f"listener {self.certificate_port} 127.0.0.1\n",
        }.items():
            assert shipped in text
            text = text.replace(shipped, str(here))
        return text

    def password_file(self, account):
        return self.secrets / "accounts" / f"{account}.password"

    def endpoint(self, account=None):
        anonymous = Endpoint.of(self.url, ca_file=self.secrets / "ca.crt")
        return replace(
            anonymous, username=account, password=account and self.password_file(account).read_text()
        )

    def certificate_endpoint(self, account):
        files = self.secrets / "accounts"
        return Endpoint.of(
            f"mqtts://127.0.0.1:{self.certificate_port}",
            ca_file=self.secrets / "ca.crt",
            cert_file=files / f"{account}.crt",
            key_file=files / f"{account}.key",
        )


def compose_file():
    """With each variable at its default."""
    text = re.sub(r"\$\{\w+:-(.*?)\}", r"\1", (DEPLOY / "compose.yaml").read_text())
    return yaml.safe_load(text)


def grafana_queries():
    """Every query of the dashboard and the alerts, with Grafana's macros filled in."""
    dashboard = json.loads((DEPLOY / "grafana" / "dashboards" / "feederflex.json").read_text())
    alerts = yaml.safe_load(
        (DEPLOY / "grafana" / "provisioning" / "alerting" / "feederflex.yaml").read_text()
    )
    holders = [
        *dashboard["templating"]["list"],
        *(target for panel in dashboard["panels"] for target in panel["targets"]),
        *(rule["data"][0]["model"] for group in alerts["groups"] for rule in group["rules"]),
    ]
    macros = {
        "$timeFilter": "time > now() - 1d AND time < now() + 1d",
        "$__interval": "1h",
        "$site": "default",
    }
    return [re.sub(r"\$\w+", lambda macro: macros[macro[0]], holder["query"]) for holder in holders]
