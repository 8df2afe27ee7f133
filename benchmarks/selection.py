"""`select` with its defaults on real signals, beside ℓ1 and the best candidate in hindsight.

Each signal is measured by Gaussian matrices with 5/16 as many rows as it has samples. The figures
are signal-to-noise ratios in decibels, as means over the matrices. Hindsight solves with every
candidate that `select` scored, on all the rows, and takes the best for each matrix.
"""

import argparse
import gzip
import warnings

import numpy as np
import pywt
from matplotlib import cbook
from scipy.fft import dctn
from sklearn.datasets import load_sample_image

import dccdf
from benchmarks.common import header, row, timed


def wavelets(signal):
    return np.concatenate(pywt.wavedec(signal.astype(float), "sym6", mode="periodization"))


def cosines(image, shape=(22, 22)):
    """Return the DCT of an image, once blocks of pixels are averaged down to this shape."""
    (a, b), (rows, columns) = shape, np.floor_divide(image.shape, shape)
    blocks = image[: a * rows, : b * columns].reshape(a, rows, b, columns)
    return dctn(blocks.mean(axis=(1, 3), dtype=float), norm="ortho").ravel()


def sample(name):
    return cbook.get_sample_data(name, asfileobj=False)


def mri():
    with gzip.open(sample("s1045.ima.gz")) as file:
        return np.frombuffer(file.read(), ">u2").reshape(256, 256)


#: Each gives the coefficients in an orthonormal basis, so their error is the signal's.
SIGNALS = {
    "ECG (PyWavelets)": lambda: wavelets(pywt.data.ecg()),
    "cameraman (PyWavelets)": lambda: cosines(pywt.data.camera()),
    "El Niño (PyWavelets)": lambda: wavelets(pywt.data.nino()[1][:256]),
    "share price (Matplotlib)": lambda: wavelets(
        np.load(sample("goog.npz"))["price_data"]["close"][:512]
    ),
    "membrane potential (Matplotlib)": lambda: wavelets(
        np.fromfile(sample("membrane.dat"), np.float32)[2000:2512]
    ),
    "MRI slice (Matplotlib)": lambda: cosines(mri()),
    "topography (Matplotlib)": lambda: cosines(np.load(sample("topobathy.npz"))["topo"]),
    "temple (scikit-learn)": lambda: cosines(load_sample_image("china.jpg").mean(axis=2)),
}


def measure(x, seed, hindsight):
    """Return the ratios of ℓ1, of `select` and of hindsight, and `select`'s seconds."""
    A = np.random.default_rng(seed).normal(size=(x.size * 5 // 16, x.size))

    def snr(z):
        return 20 * np.log10(np.linalg.norm(x) / np.linalg.norm(z - x))

    def solved(J):
        return snr(dccdf.recover(A, A @ x, J, tol=1e-3).x)

    chosen, seconds = timed(dccdf.select, A, A @ x)
    others = [solved(s.penalty) for s in chosen.scores if hindsight and s.penalty != chosen.penalty]
    return solved(dccdf.L1()), snr(chosen.x), max([snr(chosen.x), *others]), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="parts of the signals' names; by default, all")
    parser.add_argument("--trials", type=int, help="by default ten for the ECG, and else four")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--no-hindsight", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header("signal", "N", "matrices", "ℓ1", "`select`", "hindsight", "gain", "least gain", "s")
    for name in (name for name in SIGNALS if any(part in name for part in options.only or [""])):
        x, count = SIGNALS[name](), options.trials or (10 if name.startswith("ECG") else 4)
        seeds = range(options.first_seed, options.first_seed + count)
        figures = np.array([measure(x, seed, not options.no_hindsight) for seed in seeds])
        *ratios, seconds = (f"{mean:.1f}" for mean in figures.mean(axis=0))
        gains = figures[:, 1] - figures[:, 0]
        ratios[2] = "" if options.no_hindsight else ratios[2]
        row(name, x.size, count, *ratios, f"{gains.mean():.2f}", f"{gains.min():.2f}", seconds)


if __name__ == "__main__":
    main()
