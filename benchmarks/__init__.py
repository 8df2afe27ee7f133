"""Benchmarks. Run each from the project's folder, as `python -m benchmarks.NAME`."""

import os

# Every method gets one thread. This has to happen before NumPy is imported.
for _name in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"):
    os.environ[f"{_name}_NUM_THREADS"] = "1"
