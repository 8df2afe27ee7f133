"""Compare what two objects give, as `write.numbers` reports it."""

import pytest

#: A density found by differences has about nine digits, and the rest vary with the platform.
TOLERANCE = 1e-7


def assert_same(found, expected, where="the object"):
    """Assert that all that is expected is found. Later releases may add attributes."""
    if isinstance(expected, dict):
        for key, item in expected.items():
            assert_same(found[key], item, f"{where}.{key}")
    elif isinstance(expected, list):
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, f"{where}[{index}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=TOLERANCE, nan_ok=True), (where, found)
    else:
        assert found == expected, (where, found)
