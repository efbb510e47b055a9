"""Benchmarks: `python -m benchmarks.NAME`. Ours and the peer each get one thread."""

import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
