import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.command import feederflex
from tests.support.deployment import DEPLOY, make_secrets
from tests.support.paths import program

UNITS = pytest.mark.parametrize("name", ["feederflex.service", "feederflex-gateway@.service"])


def analyse(*arguments):
    return subprocess.run([program("systemd-analyze"), *arguments], capture_output=True, text=True)


def installed(name, folder):
    """The unit, pointed at the program of this environment, since `verify` checks that it exists."""
    text = (DEPLOY / "systemd" / name).read_text()
    path = folder / name.replace("@", "@b1")
    path.write_text(text.replace("/opt/feederflex/bin", str(Path(sys.executable).parent)))
    return path


@UNITS
def test_systemd_accepts_the_unit_without_a_warning(name, tmp_path):
    unit = installed(name, tmp_path)
    done = analyse("verify", unit)
    assert done.returncode == 0, done.stderr
    assert "feederflex" not in done.stdout + done.stderr

    unit.write_text(unit.read_text().replace("WatchdogSec", "WatchdogSek"))
    assert "WatchdogSek" in analyse("verify", unit).stderr


@UNITS
def test_the_unit_is_hardened(name, tmp_path):
    """An exposure of at most 2 on systemd's scale, where a unit with no hardening has over 9."""
    done = analyse("security", "--offline=true", "--threshold=20", installed(name, tmp_path))
    assert done.returncode == 0, done.stdout + done.stderr


@UNITS
def test_its_options_and_credentials_exist(name, tmp_path):
    text = (DEPLOY / "systemd" / name).read_text().replace("%I", "b1")
    options = (DEPLOY / "systemd" / "gateway.env").read_text().partition("OPTIONS=")[2]
    _, *arguments = shlex.split(re.search(r"^ExecStart=(.*)", text, re.M)[1].replace("$OPTIONS", options))
    assert "Usage" in feederflex(*arguments, "--help").stdout  # An unknown option is an error even so.

    make_secrets(tmp_path, "--inverter", "b1")
    credentials = dict(re.findall(r"^LoadCredential=(.*):/etc/feederflex/secrets/(.*)", text, re.M))
    assert all((tmp_path / file).is_file() for file in credentials.values())
    assert set(re.findall(r"_FILE=%d/(.*)", text)) == set(credentials) != set()
