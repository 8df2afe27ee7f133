"""Temporary folders that pair the code of one version with the package of another."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

WORKING_TREE = Path(__file__).resolve().parents[2]

#: What a checkout takes from a version, apart from the package.
CODE = ("README.md", "pyproject.toml", "conftest.py", "docs", "examples", "tests", "benchmarks")


def git(*arguments):
    command = ["git", "-C", WORKING_TREE, *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def full_hash(commit):
    return git("rev-parse", "--verify", f"{commit}^{{commit}}").decode().strip()


def export(commit, folder):
    with tarfile.open(fileobj=io.BytesIO(git("archive", commit))) as archive:
        archive.extractall(folder, filter="data")
    return folder


def copy(source, target):
    if source.is_dir():
        shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__", "_build"))
    elif source.exists():
        shutil.copy(source, target)


@dataclass(frozen=True)
class Checkout:
    """A folder whose processes import its own `dccdf`, `tests` and `benchmarks`."""

    folder: Path

    @classmethod
    def assemble(cls, folder, *, code, package):
        """Copy two versions into one folder, where later edits cannot disturb a run."""
        folder.mkdir()
        for name in CODE:
            copy(code / name, folder / name)
        copy(package / "dccdf", folder / "dccdf")
        copy(Path(__file__).with_name("import_guard.py"), folder / "sitecustomize.py")
        checkout = cls(folder)
        checkout.check_import()
        return checkout

    def start(self, *arguments, **streams):
        environment = os.environ | {"PYTHONPATH": str(self.folder), "MPLBACKEND": "Agg"}
        command = [sys.executable, *arguments]
        return subprocess.Popen(command, cwd=self.folder, env=environment, text=True, **streams)

    def run(self, *arguments, time_limit):
        """Run Python, and return its exit code and its output."""
        with self.start(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
            try:
                output, _ = process.communicate(timeout=time_limit)
            except subprocess.TimeoutExpired:
                process.kill()
                output = f"still running after {time_limit} s"
        return process.returncode, output

    def check_import(self):
        _, output = self.run("-c", "import dccdf; print(dccdf.__file__)", time_limit=120)
        if str(self.folder / "dccdf" / "__init__.py") not in output.splitlines():
            raise ImportError(f"dccdf was not imported from {self.folder}:\n{output}")
