"""Find out, by products with random vectors, what a caller's operator is, and guard its calls.

An operator need only be linear over the reals, as a conjugation or a real FFT is, and either of its
sides may be real or complex. Its adjoint is then the map with Re⟨u, Av⟩ = Re⟨Aᴴu, v⟩.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.exceptions import ComplexWarning
from scipy.sparse.linalg import LinearOperator

from dccdf.numerics import EXTREME, Array, norm_inf, precision_of
from dccdf.tolerances import ROUNDING_GROWTH

#: A linear map with its true adjoint passes the tests to this error, even in single precision.
PROBE_ERROR = 1e-3
#: One dot test can pass by chance, and two hardly ever.
DOT_TESTS = 2


class RealLinearMap(LinearOperator):
    """An operator on real vectors, or on complex ones, whose images are of one known kind."""

    def __init__(self, source: "ProbedOperator", takes_complex: bool, gives_complex: bool) -> None:
        super().__init__(complex if takes_complex or gives_complex else float, source.shape)
        self.source, self.precision = source, source.precision
        self.takes_complex, self.gives_complex = takes_complex, gives_complex

    def _matvec(self, x: Array) -> Array:
        return _as_kind(self.source.matvec(_as_kind(x, self.takes_complex)), self.gives_complex)

    def _rmatvec(self, y: Array) -> Array:
        return _as_kind(self.source.rmatvec(_as_kind(y, self.gives_complex)), self.takes_complex)

    def real_form(self) -> LinearOperator:
        """Return the same map on real vectors, in which a complex entry is two side by side."""
        return _RealForm(self)


class _RealForm(LinearOperator):
    def __init__(self, operator: RealLinearMap) -> None:
        m, n = operator.shape
        rows, columns = m * (1 + operator.gives_complex), n * (1 + operator.takes_complex)
        super().__init__(float, (rows, columns))
        self._operator = operator

    def _matvec(self, x: Array) -> Array:
        return _paired(self._operator._matvec, x, self._operator.takes_complex)

    def _rmatvec(self, y: Array) -> Array:
        return _paired(self._operator._rmatvec, y, self._operator.gives_complex)


class ProbedOperator:
    """The caller's operator, which gets a copy of each argument and whose results are copied.

    So it may work in place, or return the same array each time. `name` is for messages.
    """

    def __init__(self, operator: Any, name: str) -> None:
        if not (hasattr(operator, "matvec") and len(getattr(operator, "shape", ())) == 2):
            raise TypeError(
                f"{name} needs a shape, a matvec and an rmatvec, which {operator!r} lacks."
            )
        self.given, self._name = operator, name
        self.shape = int(operator.shape[0]), int(operator.shape[1])
        if 0 in self.shape:
            raise ValueError(f"{name} has the shape {self.shape}, and so no entries.")
        #: The methods that must be given even a real vector in a complex array.
        self._needs_complex: set[str] = set()
        images = [self._first_image(method) for method in ("matvec", "rmatvec")]
        is_real = not any(map(np.iscomplexobj, images)) and not _is_declared_complex(operator)
        #: Whether it is real, and so is applied to a complex vector's two parts in turn.
        self._is_real = is_real and not self._has_own_complex_rule()
        #: The relative error of its arithmetic.
        self.precision = max(precision_of(operator), ROUNDING_GROWTH * self._linearity_error())
        self._maps: dict[bool, RealLinearMap] = {}
        self.on(complex_vectors=False)

    def matvec(self, x: Array) -> Array:
        return self._apply("matvec", x)

    def rmatvec(self, y: Array) -> Array:
        return self._apply("rmatvec", y)

    def on(self, *, complex_vectors: bool) -> RealLinearMap:
        """Return the map on real or on complex vectors, once it has passed the dot test."""
        if complex_vectors not in self._maps:
            image = self.matvec(_probe(self.shape[1], is_complex=complex_vectors))
            operator = RealLinearMap(self, complex_vectors, np.iscomplexobj(image))
            self._check_adjoint(operator)
            self._maps[complex_vectors] = operator
        return self._maps[complex_vectors]

    def _apply(self, method: str, x: Array) -> Array:
        if self._is_real and np.iscomplexobj(x):
            return self._apply(method, x.real) + 1j * self._apply(method, x.imag)
        try:
            image = self._call(method, x)
        except TypeError as error:
            if not np.iscomplexobj(x):
                raise
            raise TypeError(f"{self._name}'s {method} takes no complex vector: {error}") from error
        if not np.isfinite(image.sum()) and norm_inf(x) < EXTREME:
            raise ValueError(f"{self._name} returns NaN or infinite values.")
        return image

    def _call(self, method: str, x: Array) -> Array:
        is_complex = np.iscomplexobj(x) or method in self._needs_complex
        argument = np.array(x, dtype=complex if is_complex else float).ravel()
        image = np.asarray(getattr(self.given, method)(argument))
        return np.array(image, dtype=complex if np.iscomplexobj(image) else float).ravel()

    def _first_image(self, method: str) -> Array:
        """Return the image of a real vector, or say why there is none."""
        length, count = self.shape if method == "matvec" else self.shape[::-1]
        fault = (
            f"{self._name} has the shape {self.shape}, "
            f"but its {method} does not map {count} entries to {length}"
        )
        try:
            image = self._call_on_real(method, _probe(count, is_complex=False))
        except (NotImplementedError, AttributeError) as error:
            if method == "matvec":
                raise
            raise TypeError(f"{self._name} has no adjoint. Give it an rmatvec.") from error
        except (ValueError, IndexError) as error:
            raise ValueError(f"{fault}: {error}") from error
        except TypeError as error:
            hint = "If it is complex, so must its dtype be."
            error.add_note(f"{self._name}'s {method} failed. {hint}")
            raise
        if image.size != length:
            raise ValueError(f"{fault}: it returns {image.size}.")
        if not np.isfinite(image).all():
            raise ValueError(f"{self._name} returns NaN or infinite values.")
        return image

    def _call_on_real(self, method: str, x: Array) -> Array:
        """A complex operator that works in place cannot store its result in a real array."""
        if _is_declared_complex(self.given):
            try:
                with warnings.catch_warnings(action="error", category=ComplexWarning):
                    return self._call(method, x)
            except (TypeError, ComplexWarning):
                self._needs_complex.add(method)
        return self._call(method, x)

    def _has_own_complex_rule(self) -> bool:
        """Return whether an operator that keeps real vectors real maps i·v to neither i·Av nor 0.

        A conjugation does so. One that was written for real vectors fails, or drops the part.
        """
        v = _probe(self.shape[1], is_complex=False)
        expected = 1j * self._call("matvec", v)
        try:
            with warnings.catch_warnings(action="ignore"):
                image = self._call("matvec", 1j * v)
        except (TypeError, ValueError):
            return False
        least = min(np.linalg.norm(image), np.linalg.norm(image - expected))
        return bool(least > PROBE_ERROR * np.linalg.norm(expected))

    def _linearity_error(self) -> float:
        u, v = np.random.default_rng(0).standard_normal((2, self.shape[1]))
        whole = self.matvec(u + v)
        difference = whole - self.matvec(u) - self.matvec(v)
        error = float(np.linalg.norm(difference) / (np.linalg.norm(whole) or 1.0))
        if error > PROBE_ERROR:
            raise ValueError(f"{self._name} is not linear.")
        return error

    def _check_adjoint(self, operator: RealLinearMap) -> None:
        real, rng = operator.real_form(), np.random.default_rng(0)
        for _ in range(DOT_TESTS):
            u, v = (rng.standard_normal(count) for count in real.shape)
            forward, backward = real.matvec(v), real.rmatvec(u)
            if abs(u @ forward - backward @ v) <= PROBE_ERROR * np.linalg.norm(forward):
                continue
            fault = f"{self._name}'s rmatvec is not the adjoint of its matvec"
            if operator.takes_complex and not np.iscomplexobj(self.rmatvec(operator @ v[::2])):
                raise ValueError(
                    f"{fault} on complex vectors. Its values are real, so use a real variable."
                )
            raise ValueError(f"{fault}: the conjugate transpose.")


def _is_declared_complex(operator: Any) -> bool:
    """PyLops sets `clinear` to False on an operator that is linear over the reals only."""
    dtype = np.dtype(getattr(operator, "dtype", None))
    return dtype.kind == "c" or not getattr(operator, "clinear", True)


def _probe(count: int, *, is_complex: bool) -> Array:
    values = np.random.default_rng(0).standard_normal(count * (1 + is_complex))
    return values.view(complex) if is_complex else values


def _as_kind(values: Array, is_complex: bool) -> Array:
    return values.astype(complex, copy=False) if is_complex else values.real


def _paired(method: Callable[[Array], Array], x: Array, takes_complex: bool) -> Array:
    x = np.ascontiguousarray(x, dtype=float).ravel()
    return np.ascontiguousarray(method(x.view(complex) if takes_complex else x)).view(float)
