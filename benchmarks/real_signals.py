"""Real signals that packages ship, as coefficients in an orthonormal basis, with their levels."""

import gzip
from typing import NamedTuple

import numpy as np
import pywt
from matplotlib import cbook
from scipy.fft import dctn
from sklearn.datasets import load_sample_image

WAVELET = {"wavelet": "sym6", "mode": "periodization"}


class Signal(NamedTuple):
    x: np.ndarray
    levels: np.ndarray


def joined(parts):
    sizes = [np.size(part) for part in parts]
    return Signal(np.concatenate(parts, axis=None), np.repeat(range(len(parts)), sizes))


def wavelets(series):
    return joined(pywt.wavedec(series.astype(float), **WAVELET))


def wavelet_basis(length):
    return np.hstack(pywt.wavedec(np.eye(length), **WAVELET))


def averaged(image, side):
    """Return the image, with blocks of pixels averaged down to side × side."""
    rows, columns = np.floor_divide(image.shape, side)
    blocks = image[: side * rows, : side * columns].reshape(side, rows, side, columns)
    return blocks.mean(axis=(1, 3), dtype=float)


def cosines(image, side=22):
    """Return the DCT of a small copy of an image. A level is an octave of frequencies."""
    octaves = np.log2(1 + np.hypot(*np.indices((side, side)))).astype(int)
    return Signal(dctn(averaged(image, side), norm="ortho").ravel(), octaves.ravel())


def photograph(image):
    return joined(pywt.wavedec2(averaged(image, 256), **WAVELET))


def sample(name):
    return cbook.get_sample_data(name, asfileobj=False)


def mri():
    with gzip.open(sample("s1045.ima.gz")) as file:
        return np.frombuffer(file.read(), ">u2").reshape(256, 256)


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
PHOTOGRAPHS = {
    "cameraman": lambda: photograph(pywt.data.camera()),
    "staircase": lambda: photograph(pywt.data.ascent()),
    "aerial view": lambda: photograph(pywt.data.aero()),
}
