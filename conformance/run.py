"""Runs the SBML Test Suite, BioModels and PEtab in $SBML_SDDE_DATA, and prints the tables of docs/conformance.md.

Exits 1 without data, if a model gives a wrong answer, or if a pinned one is missing or does worse than its pin.
"""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from itertools import product, tee
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import biomodels
import petab_cases
import stochastic
import suite
from verdicts import Verdict

PINS = Path(__file__).parent / "passing"
KINDS = ("pass", "refused", "explained", "wrong")


class Group(NamedTuple):
    pins: str
    """The name of its file in passing/."""
    title: str
    names: list[str]
    verdicts: Iterable[Verdict]
    """Reading them waits for the pool."""


def _queue_suite(data: Path, pool: Executor) -> list[Group]:
    cases = suite.cases(data)
    plain = list(filter(suite.has_no_reactions, cases))
    exact = pool.map(partial(suite.judge, method="exact"), plain)
    return [
        Group("suite", "Suite", [case.name for case in cases], pool.map(suite.judge, cases)),
        Group("suite-exact", "Suite, without reactions, `exact`", [case.name for case in plain], exact),
    ]


def _queue_stochastic(data: Path, pool: Executor) -> list[Group]:
    kinds = {"DSMTS": stochastic.cases(data), "distrib": stochastic.distrib_cases(data)}
    return [
        Group(
            f"{title.lower()}-{method}",
            f"{title}, `{method}`",
            [case.name for case in cases],
            pool.map(partial(stochastic.judge, method=method), cases),
        )
        for (title, cases), method in product(kinds.items(), stochastic.METHODS)
    ]


def _queue_biomodels(data: Path, pool: Executor) -> list[Group]:
    paths = biomodels.models(data)
    copies = tee(pool.map(biomodels.judge, paths), len(biomodels.TOLERANCES))
    names = [path.stem for path in paths]
    return [
        Group(f"biomodels-{method}", f"BioModels, `{method}`", names, map(itemgetter(method), both))
        for method, both in zip(biomodels.TOLERANCES, copies, strict=True)
    ]


def _queue_petab(data: Path, pool: Executor) -> list[Group]:
    return [
        Group(pins, title, list(found), pool.map(judge, found.values()))
        for pins, title, found, judge in (
            ("petab-suite", "PEtab test suite", petab_cases.cases(data), petab_cases.judge_case),
            (
                "petab-problems",
                "PEtab benchmark problems",
                petab_cases.problems(data),
                petab_cases.judge_problem,
            ),
        )
    ]


PARTS = {
    "suite": _queue_suite,
    "stochastic": _queue_stochastic,
    "biomodels": _queue_biomodels,
    "petab": _queue_petab,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pin", action="store_true", help="add the models that pass now to passing/")
    parser.add_argument("--only", choices=PARTS)
    arguments = parser.parse_args()
    if not os.environ.get("SBML_SDDE_DATA"):
        print("FAILED: SBML_SDDE_DATA is not set. docs/conformance.md says where to get the data.")
        return 1
    data = Path(os.environ["SBML_SDDE_DATA"])

    parts = [arguments.only] if arguments.only else list(PARTS)
    with ProcessPoolExecutor() as pool:
        # All is queued before any result is awaited, and the suite's brief cases last, so that no core idles.
        queued = {part: PARTS[part](data, pool) for part in sorted(parts, key=lambda part: part == "suite")}
        groups = [group for part in parts for group in queued[part]]
        results = {one.pins: dict(zip(one.names, one.verdicts, strict=True)) for one in groups}
    rows: dict[str, list[Verdict]] = {}
    for group in groups:
        if group.pins == "suite":
            rows |= _suite_rows(results["suite"], suite.cases(data))
        else:
            rows[group.title] = list(results[group.pins].values())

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
    outside = {case for case in cases if suite.mentions(case, "/fbc/")}
    inside = [case for case in cases if case not in outside]
    groups = {
        "Suite, without fbc": inside,
        "Of those, with `delay()`": [case for case in inside if suite.mentions(case, "symbols/delay")],
        "Of those, with fast reactions": [case for case in inside if suite.mentions(case, 'fast="true"')],
        "Suite, with fbc": list(outside),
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
        by_design = "package 'fbc'" in detail
        if failed or (detail and kind != "skipped" and not by_design):
            print(f"{'FAILED ' * failed}{name} {model} {kind}: {detail}")
    return failures


if __name__ == "__main__":
    sys.exit(main())
