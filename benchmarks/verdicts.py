"""The table of a judge's verdicts."""

from collections import Counter

from benchmarks.common import header, row
from tests.judges.judge import DECIDED


def report(verdicts):
    """Print each (name, verdict) that is at fault or did not converge, and then the counts."""
    statuses, faults, doubts = Counter(), Counter(), Counter()
    for name, (status, fault, doubt) in verdicts:
        statuses[status] += 1
        faults.update([fault.partition(":")[0]] if fault else [])
        doubts.update([doubt.partition(":")[0]] if doubt else [])
        if fault or status not in DECIDED:
            print(f"{name}: {status}" + (f": FAULT {fault}" if fault else ""), flush=True)
    header("outcome", "models", "share")
    for label, count in [
        *statuses.most_common(),
        ("did not converge", statuses.total() - sum(statuses[status] for status in DECIDED)),
        ("faults", faults.total()),
        *((f"fault: {kind}", count) for kind, count in faults.most_common()),
        ("undecided", doubts.total()),
        *((f"undecided: {kind}", count) for kind, count in doubts.most_common()),
    ]:
        row(label, count, f"{count / max(statuses.total(), 1):.2%}")
