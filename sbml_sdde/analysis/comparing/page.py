"""A comparison as HTML: a fragment for notebooks, and a page that needs no other file."""

from html import escape
from typing import Any

import pandas

from ...support import display
from ...support.display import text
from . import wording
from .findings import Findings
from .subject import statements

_MOST_ROWS = 3000
_STYLE = """
.sdde-report table { border-collapse: collapse; margin: 0.8em 0; font-variant-numeric: tabular-nums }
.sdde-report th, .sdde-report td { padding: 0.2em 0.8em; text-align: right; white-space: nowrap }
.sdde-report th:first-child, .sdde-report td:first-child { text-align: left }
.sdde-report th { border-bottom: 1px solid #888 }
.sdde-report tr.differs { background: #c1121f22 }
.sdde-report .scroll { overflow-x: auto }
.sdde-report .verdict { border-left: 6px solid; padding: 0.1em 1em; margin: 1em 0; background: #8881 }
.sdde-report .key { opacity: 0.75; font-size: 0.9em }
.sdde-report .subject { display: flex; flex-wrap: wrap; gap: 1em 3em }
.sdde-report .subject section { max-width: 100% }
.sdde-report .subject h4 { margin: 0 }
.sdde-report .subject table, .sdde-report .subject p { margin: 0.2em 0 }
.sdde-report .subject th, .sdde-report .subject td { text-align: left; white-space: normal }
.sdde-report .subject .value { display: inline-block; padding: 0 0.8em }
div.sdde-report .subject { max-height: 24em; overflow-y: auto }
"""


def fragment(findings: Findings) -> str:
    body = _verdict(findings) + _tables(findings) + _subject(findings)
    return f'<style>{_STYLE}</style><div class="sdde-report tex2jax_ignore mathjax_ignore">{body}</div>'


def page(findings: Findings) -> str:
    first, alt = (
        next(iter(findings.records.values())),
        "Mean and SD over time, and histograms, for each method",
    )
    body = f"""<h1>{escape(findings.model_id)}</h1>
{_verdict(findings)}
{_subject(findings)}
<h3>Results</h3>
{display.picture(_figure(findings), alt)}
{_tables(findings)}
{"".join(_all_rows(findings, pair) for pair in findings.pairs)}
<p class="key">Computed by sbml-sdde {escape(first.version)}.</p>"""
    return display.page(f"{findings.model_id}: {wording.headline(findings)}", _STYLE, body)


def _verdict(findings: Findings) -> str:
    color = "#b58900" if not findings.conclusive else "#2a7f3f" if findings.agrees else "#c1121f"
    notes = "".join(f"<p>{text(note)}</p>" for note in wording.explanation(findings))
    return (
        f'<div class="verdict" style="border-color: {color}">'
        f"<h3>{escape(wording.headline(findings))}</h3>{notes}</div>"
    )


def _subject(findings: Findings) -> str:
    def listed(entries: list[str]) -> str:
        return "<p>" + " ".join(f'<span class="value">{text(entry)}</span>' for entry in entries) + "</p>"

    parts = (
        f"<section><h4>{heading}</h4>{listed(part) if isinstance(part, list) else _table(part)}</section>"
        for heading, part in statements(findings).items()
    )
    return f'<h3>What was compared</h3><div class="subject">{"".join(parts)}</div>'


def _tables(findings: Findings) -> str:
    tables = [wording.costs(findings), *(wording.digest(findings, pair) for pair in findings.pairs)]
    return "".join(map(_table, tables)) + f'<p class="key">{escape(wording.digest_note(findings))}</p>'


def _all_rows(findings: Findings, pair: tuple[str, str]) -> str:
    rows = wording.rows_of(findings, pair)
    which = (
        "All rows" if len(rows) <= _MOST_ROWS else f"The {_MOST_ROWS:,} largest of {len(rows):,} differences"
    )
    table = _table(wording.readable(rows.nlargest(_MOST_ROWS, "excess").sort_index(), pair))
    return f"<details><summary>{which}: {escape(' against '.join(pair))}</summary>{table}</details>"


def _table(table: pandas.DataFrame) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in table)
    rows = (
        ('<tr class="differs">' if "" in table and row[-1] == "differs" else "<tr>")
        + "".join(f"<td>{text(cell)}</td>" for cell in row)
        + "</tr>"
        for row in table.values
    )
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{"".join(rows)}</tbody></table></div>'


def _figure(findings: Findings) -> Any:
    from matplotlib.figure import Figure

    from .pictures import draw_comparison, figure_size

    variables = findings.by_concern()[: wording.MOST_VARIABLES]
    figure = Figure(figure_size(findings, variables), layout="constrained")
    draw_comparison(figure, findings, variables, None)
    return figure
