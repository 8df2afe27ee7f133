"""Read the reasons for a release's findings from `explanations.toml`."""

import tomllib
from pathlib import Path

from tests.judges.releases import Explanation


def load(commit):
    """Return the explanations for a commit's full hash. The file may abbreviate it."""
    releases = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    return [
        Explanation(**fields)
        for release, entries in releases.items()
        if commit.startswith(release)
        for fields in entries
    ]
