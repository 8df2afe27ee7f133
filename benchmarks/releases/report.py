"""Markdown tables of the findings, and summaries of what was compared."""

from collections import Counter

from benchmarks.common import header, row
from tests.judges.releases import SLOWER_RATIO, mean_time_ratio, standing, time_ratio

STANDINGS = ("equal", "lower", "higher", "gained", "lost", "neither")
DETAIL_WIDTH = 200  # characters; an assertion's message may hold whole arrays


def cell(text):
    return text[:DETAIL_WIDTH].replace("|", r"\|")


def checks_header():
    header("part", "private, so left out", "run", "pass", "fail on the release too", "fail here")


def checks_row(part, left_out, errors, excused):
    failed = sum(map(bool, errors.values()))
    row(part, left_out, len(errors), len(errors) - failed, len(excused), failed - len(excused))


def families_header():
    header(
        "family", "models", "skipped", *STANDINGS, "twice as long", "time ratio", "s there, here"
    )


def family_row(family, models, pairs):
    """Print how the working tree stands. Times are those of the models that both sides answered."""
    standings = Counter(standing(*pair) for pair in pairs)
    timed = [pair for pair in pairs if time_ratio(*pair) is not None]
    row(
        family,
        len(models),
        len(models) - len(pairs),
        *(standings[name] for name in STANDINGS),
        sum(time_ratio(*pair) >= SLOWER_RATIO for pair in timed),
        f"{mean_time_ratio(timed):.2f}" if timed else "",
        f"{sum(old.seconds for old, _ in timed):.1f}, {sum(new.seconds for _, new in timed):.1f}",
    )


def findings_table(title, findings):
    print(f"\n{title}")
    header("case", "finding", "detail")
    for finding in findings:
        row(cell(finding.name), finding.kind, cell(finding.detail))
