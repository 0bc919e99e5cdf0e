"""A comparison as HTML: a fragment for notebooks, and a page that needs no other file."""

import base64
import io
from html import escape

import pandas

from . import wording
from .findings import Findings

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
"""
_PAGE_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 68rem;
       margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
summary { cursor: pointer }
"""


def fragment(findings: Findings) -> str:
    return f'<style>{_STYLE}</style><div class="sdde-report">{_verdict(findings)}{_tables(findings)}</div>'


def page(findings: Findings) -> str:
    title, first = escape(findings.model_id), next(iter(findings.records.values()))
    options = pandas.DataFrame({method: record.options for method, record in findings.records.items()})
    options = options.drop(["method", "select"]).fillna("").astype(str).reset_index(names="option")
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>{title}: {escape(wording.headline(findings))}</title>
<style>{_PAGE_STYLE}{_STYLE}</style></head>
<body class="sdde-report"><h1>{title}</h1>
{_verdict(findings)}
<img alt="Mean and SD over time, and histograms, for each method" src="data:image/png;base64,{_picture(findings)}">
{_tables(findings)}
{"".join(_all_rows(findings, pair) for pair in findings.pairs)}
<details><summary>Settings of each run</summary>{_table(options)}</details>
<p class="key">Computed by sbml-sdde {escape(first.version)}.</p>
</body></html>
"""


def _verdict(findings: Findings) -> str:
    color = "#b58900" if not findings.conclusive else "#2a7f3f" if findings.agrees else "#c1121f"
    notes = "".join(f"<p>{escape(note)}</p>" for note in wording.explanation(findings))
    return (
        f'<div class="verdict" style="border-color: {color}">'
        f"<h3>{escape(wording.headline(findings))}</h3>{notes}</div>"
    )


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
        ('<tr class="differs">' if row[-1] == "differs" else "<tr>")
        + "".join(f"<td>{escape(cell)}</td>" for cell in row)
        + "</tr>"
        for row in table.values
    )
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{"".join(rows)}</tbody></table></div>'


def _picture(findings: Findings) -> str:
    from matplotlib.figure import Figure

    from .pictures import draw_comparison, figure_size

    variables, buffer = findings.by_concern()[: wording.MOST_VARIABLES], io.BytesIO()
    figure = Figure(figure_size(findings, variables), layout="constrained")
    draw_comparison(figure, findings, variables, None)
    figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()
