"""Run a release's tests with pytest."""

from xml.etree import ElementTree

import pytest

SUITE_TIME_LIMIT = 3600  # seconds on the clock; a suite takes a few minutes

#: `manual.py` runs the pages.
PAGES = "tests/test_docs.py::test_page"


def run(checkout, only=None):
    """Return each test's error, which is empty if it passed. A skipped test is left out.

    `only` names some tests or files, as pytest does.
    """
    report = checkout.folder / "report.xml"
    exit_code, output = checkout.run(
        *("-m", "pytest", *(only or ["tests"])),
        *("-m", ""),  # the slow tests too, which a release's settings may leave out
        f"--deselect={PAGES}",
        "--continue-on-collection-errors",
        f"--junit-xml={report}",
        "--override-ini=junit_family=xunit1",  # the format that names each test's file
        time_limit=SUITE_TIME_LIMIT,
    )
    if exit_code not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        raise RuntimeError(f"pytest did not finish, and its exit code is {exit_code}:\n{output}")
    cases = ElementTree.parse(report).iter("testcase")
    return {name_of(case): error_of(case) for case in cases if case.find("skipped") is None}


def name_of(case):
    """Return pytest's name for a test, or for a file that could not be imported."""
    if not case.get("classname"):
        return case.get("file")
    return f"{case.get('file')}::{case.get('name')}"


def error_of(case):
    failures = [*case.findall("failure"), *case.findall("error")]
    return " ".join(word for failure in failures for word in failure.get("message").split())
