"""Runs the SBML Test Suite, BioModels and PEtab in $SBML_SDDE_DATA, and prints the tables of docs/conformance.md.

Exits 1 without data, if a model gives a wrong answer, or if a pinned one is missing or does worse than its pin.
"""

import argparse
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import biomodels
import petab_cases
import stochastic
import suite
from verdicts import Verdict

PINS = Path(__file__).parent / "passing"
KINDS = ("pass", "refused", "explained", "wrong")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pin", action="store_true", help="add the models that pass now to passing/")
    parser.add_argument("--only", choices=["suite", "stochastic", "biomodels", "petab"])
    arguments = parser.parse_args()
    if not os.environ.get("SBML_SDDE_DATA"):
        print("FAILED: SBML_SDDE_DATA is not set. docs/conformance.md says where to get the data.")
        return 1
    data = Path(os.environ["SBML_SDDE_DATA"])

    results: dict[str, dict[str, Verdict]] = {}
    rows: dict[str, list[Verdict]] = {}
    with ProcessPoolExecutor() as pool:
        if arguments.only in (None, "suite"):
            cases = suite.cases(data)
            results["suite"] = dict(
                zip((case.name for case in cases), pool.map(suite.judge, cases), strict=True)
            )
            rows |= _suite_rows(results["suite"], cases)
            cases = list(filter(suite.has_no_reactions, cases))
            exact = pool.map(partial(suite.judge, method="exact"), cases)
            results["suite-exact"] = dict(zip((case.name for case in cases), exact, strict=True))
            rows["Suite, without reactions, `exact`"] = list(results["suite-exact"].values())
        if arguments.only in (None, "stochastic"):
            groups = {"DSMTS": stochastic.cases(data), "distrib": stochastic.distrib_cases(data)}
            for (title, cases), method in product(groups.items(), stochastic.METHODS):
                judged = pool.map(partial(stochastic.judge, method=method), cases)
                results[name := f"{title.lower()}-{method}"] = dict(
                    zip((case.name for case in cases), judged, strict=True)
                )
                rows[f"{title}, `{method}`"] = list(results[name].values())
        if arguments.only in (None, "biomodels"):
            paths = biomodels.models(data)
            verdicts = dict(zip((path.stem for path in paths), pool.map(biomodels.judge, paths), strict=True))
            for method in biomodels.TOLERANCES:
                results[f"biomodels-{method}"] = {name: both[method] for name, both in verdicts.items()}
                rows[f"BioModels, `{method}`"] = [both[method] for both in verdicts.values()]
        if arguments.only in (None, "petab"):
            for name, title, found, judge in (
                ("petab-suite", "PEtab test suite", petab_cases.cases(data), petab_cases.judge_case),
                (
                    "petab-problems",
                    "PEtab benchmark problems",
                    petab_cases.problems(data),
                    petab_cases.judge_problem,
                ),
            ):
                results[name] = dict(zip(found, pool.map(judge, found.values()), strict=True))
                rows[title] = list(results[name].values())

    print(f"| Models | Run | {' | '.join(kind.title() for kind in KINDS)} |\n|---|---|---|---|---|---|")
    for title, row in rows.items():
        counts = Counter(verdict.kind for verdict in row)
        print(
            f"| {title} | {len(row) - counts['skipped']} | {' | '.join(str(counts[kind]) for kind in KINDS)} |"
        )
    failures = sum(_check(name, verdicts, pin=arguments.pin) for name, verdicts in results.items())
    passes = sum(verdict.kind == "pass" for verdicts in results.values() for verdict in verdicts.values())
    print(f"\n{passes} passed, {failures} failed")
    return 1 if failures else 0


def _suite_rows(verdicts: dict[str, Verdict], cases: list[Path]) -> dict[str, list[Verdict]]:
    outside = {case for case in cases if suite.mentions(case, 'fast="true"|/fbc/')}
    inside = [case for case in cases if case not in outside]
    groups = {
        "Suite, without fast reactions or fbc": inside,
        "Of those, with `delay()`": [case for case in inside if suite.mentions(case, "symbols/delay")],
        "Suite, fast reactions or fbc": list(outside),
    }
    return {title: [verdicts[case.name] for case in group] for title, group in groups.items()}


def _check(name: str, verdicts: dict[str, Verdict], *, pin: bool) -> int:
    """Prints the exceptions, and returns how many of them are failures."""
    file = PINS / f"{name}.txt"
    pinned = set(file.read_text().split()) if file.exists() else set()
    if pin:
        passing = pinned | {model for model, verdict in verdicts.items() if verdict.kind == "pass"}
        file.write_text("".join(f"{model}\n" for model in sorted(passing)))
    explained = {case for case, method in stochastic.EXPLAINED if name == f"dsmts-{method}"}
    missing = sorted((pinned | explained) - verdicts.keys())
    if missing:
        print(
            f"FAILED {name} lacks {len(missing)} pinned: {' '.join(missing[:10])}{' ...' * (len(missing) > 10)}"
        )
    failures = len(missing)
    for model, (kind, detail) in verdicts.items():
        failed = (
            kind == "wrong"
            or (model in pinned and kind != "pass")
            or (model in explained and kind == "refused")
        )
        failures += failed
        by_design = "marked fast" in detail or "package 'fbc'" in detail
        if failed or (detail and kind != "skipped" and not by_design):
            print(f"{'FAILED ' * failed}{name} {model} {kind}: {detail}")
    return failures


if __name__ == "__main__":
    sys.exit(main())
