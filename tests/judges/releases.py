"""The rules by which the working tree is compared with a release, and a finding is explained."""

import math
from dataclasses import dataclass

#: The statuses that make a claim about a model.
DECIDED = ("converged", "infeasible", "unbounded")

HIGHER_SHARE = 0.01  # an objective is higher if it exceeds the other by this share of its size
HIGHER_FLOOR = 1e-4  # and by this much, the accuracy of a well-scaled objective near 0
SLOWER_RATIO = 2.0  # a solve is slower if it takes this many times as long

#: Seconds. A solve that is slower by less is not listed, and counts in its family's mean alone.
SLOWER_FLOOR = 0.1


@dataclass(frozen=True)
class Outcome:
    """What one package made of one model."""

    status: str
    value: float = math.nan  # minimised: +∞ if the model is infeasible, and −∞ if unbounded
    seconds: float = math.nan  # processor time
    fault: str = ""  # why the status is false, or the error that was raised

    @property
    def is_answer(self):
        return self.status in DECIDED and not self.fault


@dataclass(frozen=True)
class Finding:
    """A way in which the working tree is worse than the release."""

    name: str
    kind: str  # "failed" for a page or a test; "lost", "higher" or "slower" for a model
    detail: str
    size: float | None = None  # the objective that is higher, or the ratio of the times


@dataclass(frozen=True)
class Explanation:
    """The reason for some findings, each named in full, and a limit on what it excuses.

    A finding with a size may not exceed `up_to`. The detail of any other must contain `detail`.
    So a case that was explained is listed again if it gets worse, or fails in another way.
    """

    names: list[str]
    kind: str
    reason: str
    detail: str = ""
    up_to: float | None = None

    def __post_init__(self):
        if isinstance(self.names, str) or not self.reason:
            raise ValueError(f"The explanation of {self.names} needs a list of names and a reason.")
        if self.kind in ("higher", "slower"):
            if self.up_to is None or not math.isfinite(self.up_to):
                raise ValueError(f"The explanation of {self.names} needs a finite `up_to`.")
        elif not self.detail:
            raise ValueError(f"The explanation of {self.names} needs a `detail`.")

    def covers(self, finding):
        if finding.name not in self.names or finding.kind != self.kind:
            return False
        if finding.size is None:
            return self.detail in finding.detail
        return finding.size <= self.up_to


def is_higher(value, other):
    if math.isinf(other):
        return value > other
    return value - other > max(HIGHER_SHARE * abs(other), HIGHER_FLOOR)


def standing(old, new):
    """Return "gained", "lost", "lower", "higher", "equal", or "neither" if both gave no answer."""
    if not old.is_answer:
        return "gained" if new.is_answer else "neither"
    if not new.is_answer:
        return "lost"
    if is_higher(new.value, old.value):
        return "higher"
    return "lower" if is_higher(old.value, new.value) else "equal"


def time_ratio(old, new):
    """Return the new time over the old, or None unless both gave an answer."""
    return new.seconds / old.seconds if old.is_answer and new.is_answer else None


def is_slower(old, new):
    ratio = time_ratio(old, new)
    return ratio is not None and ratio >= SLOWER_RATIO and new.seconds - old.seconds >= SLOWER_FLOOR


def mean_time_ratio(pairs):
    """Return the geometric mean over the (old, new) pairs that have a ratio, or None."""
    logs = [math.log(ratio) for pair in pairs if (ratio := time_ratio(*pair)) is not None]
    return math.exp(sum(logs) / len(logs)) if logs else None


def model_findings(name, old, new):
    result = standing(old, new)
    if result == "lost":
        detail = f"{old.status} at {old.value:.6g}, now {new.status}"
        if math.isfinite(new.value):
            detail += f" at {new.value:.6g}"
        yield Finding(name, "lost", f"{detail}: {new.fault}" if new.fault else detail)
    if result == "higher":
        yield Finding(name, "higher", f"{old.value:.6g}, now {new.value:.6g}", new.value)
    if is_slower(old, new):
        ratio = time_ratio(old, new)
        detail = f"{old.seconds:.2f} s, now {new.seconds:.2f} s: {ratio:.1f} times"
        yield Finding(name, "slower", detail, ratio)


def family_findings(family, pairs):
    """Return the findings on a family, whose `pairs` map each model's name to (old, new)."""
    findings = [finding for name, pair in pairs.items() for finding in model_findings(name, *pair)]
    mean = mean_time_ratio(pairs.values())
    if mean is not None and mean >= SLOWER_RATIO:
        findings.append(Finding(family, "slower", f"{mean:.2f} times, as a geometric mean", mean))
    return findings
