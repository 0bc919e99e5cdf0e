"""A comparison in words and short tables, for the terminal and for HTML alike."""

import math
import textwrap

import numpy as np
import pandas

from ...support.errors import listing
from .differences import DISTANCE_TOLERANCE, FALSE_ALARM, MEAN_TOLERANCE, SD_TOLERANCE
from .findings import COARSEST, Findings, is_deterministic

MOST_VARIABLES = 8
_TIMES_SHOWN = 4
_IN_ASCII = {"Δ mean": "mean gap", "Δ SD": "SD gap", "±": "+/-", "µs": "us"}

KEY = (
    "Δ mean and Δ SD are in units of the SD. The distance is the largest gap between the two cumulative "
    f"distributions. Margins (±) hold for all rows at once with {1 - FALSE_ALARM:.0%} confidence. A row differs "
    f"if, beyond its margin, Δ mean exceeds {MEAN_TOLERANCE:g}, Δ SD {SD_TOLERANCE:g} or the distance "
    f"{DISTANCE_TOLERANCE:g}."
)


def headline(findings: Findings) -> str:
    *others, last = findings.records
    methods = f"{', '.join(others)} and {last}"
    if not findings.conclusive:
        return f"Too few paths to tell whether {methods} agree"
    return f"{'Agreement' if findings.agrees else 'Disagreement'} between {methods}"


def explanation(findings: Findings, most_pairs: int | None = None) -> list[str]:
    """What the verdict rests on, for the pairs that differ most clearly; then what each run chose and doubts."""
    if findings.agrees:
        notes = [f"No difference was found. Means more than {findings.detectable:.2g} SD apart would show."]
    else:
        differing = findings.table[findings.table["differs"]]
        by_pair = [rows for _, rows in differing.groupby(["method", "reference"], sort=False)]
        notes = [*map(_where, sorted(by_pair, key=lambda rows: -rows["excess"].max())[:most_pairs])]
    if not findings.conclusive:
        notes[0] += f" For a verdict, run at least {_paths_needed(findings):,} paths of each method."
    if any(map(is_deterministic, findings.records.values())):
        notes.append("A deterministic method is compared by its mean alone.")
    if findings.rounded:
        notes.append(_rounding(findings))
    for method, record in findings.records.items():
        if record.reason:
            notes.append(record.reason_as_sentence(f"In the run by {method},"))
    doubts: dict[str, list[str]] = {}
    for method, record in findings.records.items():
        for doubt in record.doubts:
            doubts.setdefault(doubt, []).append(method)
    return notes + [f"Warning from {', '.join(methods)}: {doubt}" for doubt, methods in doubts.items()]


def costs(findings: Findings) -> pandas.DataFrame:
    slowest = max(findings.seconds.values())
    return pandas.DataFrame(
        {
            "method": method,
            "paths": f"{findings.records[method].options['paths']:,}",
            "time per path": _duration(seconds),
            "speed": f"{slowest / seconds:,.{int(slowest < 10 * seconds)}f}x",
        }
        for method, seconds in findings.seconds.items()
    )


def digest(findings: Findings, pair: tuple[str, str]) -> pandas.DataFrame:
    """For the first variables: a few even times, and that of the largest difference."""
    table, even = rows_of(findings, pair), np.linspace(0, len(findings.times) - 1, _TIMES_SHOWN + 1)[1:]
    parts = []
    for variable in findings.by_concern()[:MOST_VARIABLES]:
        rows = table[table["variable"] == variable]
        worst = [rows["excess"].argmax()] if rows["excess"].any() else []
        parts.append(rows.iloc[np.unique([*even.round().astype(int), *worst])])
    return readable(pandas.concat(parts), pair)


def digest_note(findings: Findings) -> str:
    count = len(findings.variables)
    part = f"{MOST_VARIABLES} of {count} variables at " if count > MOST_VARIABLES else ""
    return f"Shown are {part}a few times and that of the largest difference, from seed {findings.seed}. {KEY}"


def rows_of(findings: Findings, pair: tuple[str, str]) -> pandas.DataFrame:
    return findings.table[(findings.table["method"] == pair[0]) & (findings.table["reference"] == pair[1])]


def readable(rows: pandas.DataFrame, pair: tuple[str, str]) -> pandas.DataFrame:
    def moments(mean: float, sd: float) -> str:
        return f"{mean:.5g}" + f" ± {sd:.3g}" * (sd != 0)

    def effect(size: float, margin: float, sign: str = "+") -> str:
        return "" if math.isnan(size) else f"{size:{sign}.2f} ± {margin:.2f}"

    return pandas.DataFrame(
        {
            "variable": row.variable,
            "time": f"{row.time:.6g}",
            pair[0]: moments(row.mean, row.sd),
            pair[1]: moments(row.reference_mean, row.reference_sd),
            "Δ mean": effect(row.mean_difference, row.mean_margin),
            "Δ SD": effect(row.sd_difference, row.sd_margin),
            "distance": effect(row.distance, row.distance_margin, ""),
            "": "differs" if row.differs else "",
        }
        for row in rows.itertuples()
    )


def as_text(findings: Findings) -> str:
    """Two methods get a row for some variables and times. More get a row for each pair, to stay within a screen."""
    if len(findings.pairs) == 1:
        notes, table, key = explanation(findings), digest(findings, findings.pairs[0]), digest_note(findings)
    else:
        notes, table = explanation(findings, most_pairs=1), _clearest_differences(findings)
        key = (
            f"Shown is each pair's clearest difference, from seed {findings.seed}. Gaps are in units of the SD, and "
            "margins (±) are what chance allows. The HTML report and `table` have all variables and times."
        )
    paragraphs = [
        f"{findings.model_id}: {headline(findings)}",
        *(textwrap.fill(_plain(note), 100) for note in notes),
        *map(_aligned, (costs(findings), table)),
        textwrap.fill(_plain(key), 100),
    ]
    return "\n\n".join(paragraphs).encode("ascii", "backslashreplace").decode()


def _clearest_differences(findings: Findings) -> pandas.DataFrame:
    """A row for each pair of methods. If none of a pair's rows comes near differing, that of the largest Δ mean."""
    parts = []
    for pair in findings.pairs:
        rows = rows_of(findings, pair)
        clearest = np.lexsort([rows["mean_difference"].abs().fillna(0), rows["excess"]])[-1:]
        part = readable(rows.iloc[clearest], pair).drop(columns=[*pair])
        part.insert(0, "pair", " - ".join(pair))
        parts.append(part)
    return pandas.concat(parts)


def _plain(text: str) -> str:
    """A pipe or a console may take nothing but ASCII."""
    for sign, letters in _IN_ASCII.items():
        text = text.replace(sign, letters)
    return text


def _aligned(table: pandas.DataFrame) -> str:
    columns = [[_plain(cell) for cell in (name, *table[name])] for name in table]
    widths = [max(map(len, column)) for column in columns]
    return "\n".join(
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in zip(*columns, strict=True)
    )


def _rounding(findings: Findings) -> str:
    changes = [f"'{name}' from {count:.12g} to {round(count)}" for name, count in findings.rounded.items()]
    rest = len(changes[MOST_VARIABLES:])
    return (
        "For all methods the initial state was rounded to whole molecules: "
        f"{', '.join(changes[:MOST_VARIABLES])}{f' and {rest} more' * bool(rest)}."
    )


def _where(rows: pandas.DataFrame) -> str:
    worst = rows.loc[rows["excess"].idxmax()]
    return (
        f"{worst['method']} differs from {worst['reference']} in {listing(rows['variable'].unique())}, first at "
        f"time {rows['time'].min():g}. It is clearest for '{worst['variable']}' at time {worst['time']:g}: "
        f"{worst['mean']:.4g} ± {worst['sd']:.3g} against {worst['reference_mean']:.4g} ± "
        f"{worst['reference_sd']:.3g}."
    )


def _paths_needed(findings: Findings) -> int:
    """Enough for samples of equal size, rounded up to a hundred."""
    fewest = min(
        record.options["paths"] for record in findings.records.values() if not is_deterministic(record)
    )
    quantile_squared = 2 * math.log(len(findings.table) / FALSE_ALARM)
    enough = 2 * quantile_squared / (COARSEST - MEAN_TOLERANCE) ** 2
    return 100 * math.ceil(max(enough, 1.5 * fewest) / 100)


def _duration(seconds: float) -> str:
    unit, length = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{seconds / length:,.{2 if seconds < 10 * length else 0}f} {unit}"
