"""Long-running commands as real processes."""

import os
import subprocess
import tempfile
from contextlib import contextmanager

from tests.support.command import FEEDERFLEX


@contextmanager
def running(*arguments, **environment):
    """Yields the process, with `log()` for its output so far. It is killed on leaving."""
    with tempfile.TemporaryFile() as output:
        variables = os.environ | {name: str(value) for name, value in environment.items()}
        process = subprocess.Popen(
            [*FEEDERFLEX, *map(str, arguments)], stdout=output, stderr=output, env=variables
        )
        process.log = lambda: os.pread(output.fileno(), 1 << 24, 0).decode()
        try:
            yield process
        finally:
            process.kill()
            process.wait()
            log = process.log()
            print(log)  # pytest shows it if the test fails.
    assert "Traceback" not in log
