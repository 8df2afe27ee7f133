"""Timing, tables and data for the benchmarks."""

import multiprocessing
import os
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np


def timed(function, *args, **kwargs):
    """Return a call's result and its processor time, which other processes disturb least."""
    start = time.process_time()
    result = function(*args, **kwargs)
    return result, time.process_time() - start


def isolated(function, *args):
    """Return a call's result in a process of its own, and that one's peak MB, imports included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function, *args):
    result = function(*args)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return result, int(peak[1]) / 1024


def row(*cells):
    """Print one row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def recovered(z, x):
    return z is not None and np.linalg.norm(z - x) <= 1e-3 * np.linalg.norm(x)


def data_folder():
    if "DCCDF_DATA" not in os.environ:
        print("Skipped: DCCDF_DATA does not name the folder of real data.")
        sys.exit()
    return Path(os.environ["DCCDF_DATA"])


def regression_data(name):
    """Return X and y of "riboflavin", "eyedata" or "gasoline_nir"."""
    if name == "riboflavin":
        data = np.load(data_folder() / "riboflavin_f32.npz")
        return data["X"].astype(float), data["y"].astype(float)
    data = np.loadtxt(data_folder() / f"{name}.csv", delimiter=",", skiprows=1)
    return data[:, 1:], data[:, 0]
