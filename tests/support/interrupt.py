"""Ctrl-C as a terminal sends it: to the command's whole process group."""

import os
import signal
import subprocess

import psutil

from tests.support.command import FEEDERFLEX
from tests.support.servers import wait_until


def interrupted(cue, *arguments, children=0):
    """Interrupt once `cue` is on standard error. It must end quietly, and its children with it."""
    with subprocess.Popen(
        [*FEEDERFLEX, *map(str, arguments)],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A suite that was started in the background passes on an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert any(cue in line for line in process.stderr)
            family = psutil.Process(process.pid)
            wait_until(lambda: len(family.children()) >= children)
            started = family.children(recursive=True)
            os.killpg(process.pid, signal.SIGINT)
            _, said = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 130 and "Traceback" not in said, said
    assert not any(child.is_running() for child in started)
