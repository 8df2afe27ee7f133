"""Compare the working tree with a released commit, and fail if it is worse without a reason.

The release's manual and its tests of public behaviour run against the working tree's package. Then
both packages solve the same seeded models. A model is listed if only the release answered it, if
it now ends over 1% higher, or if it takes twice as long. Reasons are kept in explanations.toml.
"""

import argparse
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.releases import explanations, manual, old_tests, privacy, report, solves
from benchmarks.releases.cache import Cache
from benchmarks.releases.checkouts import WORKING_TREE, Checkout, export, full_hash
from benchmarks.releases.families import FAMILIES
from benchmarks.releases.side import Side
from tests.judges.releases import Finding, family_findings

PARTS = ("manual", "tests", "models")


def parse_arguments(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks.releases", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument(
        "--seeds", type=int, help="for each kind of model; each family has a default"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="solve the models whose names contain this")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the release's outcomes")
    options = parser.parse_args(arguments)
    is_empty = not any(selected_models(family, options) for family in options.families)
    if "models" in options.parts and is_empty:
        parser.error(
            f"no model is selected by --only {options.only!r} with these families and seeds. "
            "A model's name is family/kind/seed."
        )
    return options


def selected_models(family, options):
    return solves.models_of(family, options.first_seed, options.seeds, options.only)


def failures(part, run, release, tree):
    """Return each check's error in the working tree, the findings, and the excused failures.

    A failure is excused if the release fails too. A part in which nothing passes is a finding,
    since it has compared nothing.
    """
    errors = run(tree)
    failed = [name for name, error in errors.items() if error]
    old_errors = run(release, only=failed) if failed else {}
    findings, excused = [], []
    for name in failed:
        finding = Finding(name, "failed", errors[name])
        if old_errors.get(name):
            excused.append(finding)
        else:
            findings.append(finding)
    if len(failed) == len(errors):
        findings.append(Finding(part, "failed", f"none of its {len(errors)} checks passes"))
    return errors, findings, excused


def compare_checks(source, scratch, parts):
    """Run the release's manual and tests against the working tree's package."""
    private_tests = privacy.strip(source)
    release = Checkout.assemble(scratch / "checks-release", code=source, package=source)
    tree = Checkout.assemble(scratch / "checks-tree", code=source, package=WORKING_TREE)
    findings, excused = [], []
    report.checks_header()
    for part, run, left_out in [
        ("manual", manual.run, 0),
        ("tests", old_tests.run, len(private_tests)),
    ]:
        if part in parts:
            errors, part_findings, part_excused = failures(part, run, release, tree)
            report.checks_row(part, left_out, errors, part_excused)
            findings += part_findings
            excused += part_excused
    if excused:
        report.findings_table("Excused, since they fail on the release too", excused)
    return findings


def compare_models(source, scratch, commit, options):
    """Solve the working tree's models with both packages."""
    old = Checkout.assemble(scratch / "models-release", code=WORKING_TREE, package=source)
    new = Checkout.assemble(scratch / "models-tree", code=WORKING_TREE, package=WORKING_TREE)
    cache = Cache(options.cache or scratch, commit, old)
    findings = []
    report.families_header()
    with closing(Side(old)) as release, closing(Side(new)) as tree:
        for family in options.families:
            models = selected_models(family, options)
            pairs = solves.solve_on_both(models, release, tree, cache)
            report.family_row(family, models, pairs.values())
            findings += family_findings(family, pairs)
    return findings


def main():
    options = parse_arguments()
    commit = full_hash(options.commit)
    reasons = explanations.load(commit)
    findings = []
    with TemporaryDirectory(prefix="dccdf-releases-") as folder:
        scratch = Path(folder).resolve()
        source = export(commit, scratch / "release")
        if {"manual", "tests"} & set(options.parts):
            findings += compare_checks(source, scratch, options.parts)
        if "models" in options.parts:
            findings += compare_models(source, scratch, commit, options)

    unexplained = findings
    for explanation in reasons:
        if covered := [finding for finding in unexplained if explanation.covers(finding)]:
            report.findings_table(f"Explained: {explanation.reason}", covered)
            unexplained = [finding for finding in unexplained if finding not in covered]
    if unexplained:
        report.findings_table("**Unexplained**", unexplained)
    print(f"\n{len(findings)} findings, of which {len(unexplained)} are unexplained.")
    return 1 if unexplained else 0


if __name__ == "__main__":
    sys.exit(main())
