"""A release's outcomes, kept for as long as nothing changes that they depend on."""

import hashlib
import json
import platform
from dataclasses import asdict
from importlib.metadata import distributions

from tests.judges.releases import Outcome

#: The files that make, solve and judge the models.
SOURCES = (
    "benchmarks/general_dc.py",
    "benchmarks/releases/worker.py",
    "benchmarks/releases/families/*.py",
    "tests/judges/*.py",
    "tests/models/*.py",
)


def fingerprint(checkout):
    """Return a hash of the models, the machine and the installed libraries."""
    files = sorted(file for pattern in SOURCES for file in checkout.folder.glob(pattern))
    libraries = sorted({f"{library.name} {library.version}" for library in distributions()})
    parts = [platform.node(), platform.python_version(), *libraries]
    parts += [file.read_text("utf-8") for file in files]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


class Cache:
    """A file with a line for each outcome, so that an interrupted run loses none."""

    def __init__(self, folder, commit, checkout):
        folder.mkdir(parents=True, exist_ok=True)
        self.file = folder / f"{commit}-{fingerprint(checkout)}.jsonl"
        self.file.touch()
        entries = map(json.loads, self.file.read_text("utf-8").splitlines())
        self.outcomes = {name: Outcome(**fields) for name, fields in entries}

    def store(self, name, outcome):
        self.outcomes[name] = outcome
        with self.file.open("a", encoding="utf-8") as stream:
            print(json.dumps([name, asdict(outcome)]), file=stream)
