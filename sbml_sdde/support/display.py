"""Small tables, as text and as HTML for notebooks; and the frame of a report's page."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

_MOST_HTML_ROWS = 30
"""By default, an HTML table is cut off after this many rows."""
_WIDEST_ALIGNED_CELL = 60
"""A cell with more characters does not widen its column of a text table."""
_LEFT = 'style="text-align:left"'
_PAGE_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 68rem;
       margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
summary { cursor: pointer }
"""


def table(header: Sequence[str], rows: Sequence[Sequence[str]], most: int = _MOST_HTML_ROWS) -> str:
    """An HTML table of the first `most` rows, and a count of the rest."""

    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag} {_LEFT}>{text(cell)}</{tag}>' for cell in cells)}</tr>"

    if not rows:
        return ""
    shown = [*rows[:most], *([[f"and {len(rows) - most:,} more"]] if rows[most:] else [])]
    body = "".join(line("td", row) for row in shown)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def text_table(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table with aligned columns. A very long cell shifts only the rest of its own row."""
    widths = [
        max((len(cell) for cell in column if len(cell) <= _WIDEST_ALIGNED_CELL), default=0)
        for column in zip(*rows, strict=True)
    ]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def card(title: str, summary: str, *parts: str) -> str:
    """A block of HTML for a notebook, which MathJax leaves alone. `parts` are HTML, and the rest is plain text."""
    heading = f"<p><b>{text(title)}</b>: {text(summary)}</p>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{"".join(parts)}</div>'


def text(plain: str) -> str:
    """Escapes plain text for HTML."""
    # Notebooks read what stands between two dollar signs as LaTeX.
    return escape(plain).replace("$", "<span>$</span>")


def page(title: str, style: str, body: str) -> str:
    """A whole HTML page that needs no other file. `body` is HTML."""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>{escape(title)}</title>
<style>{_PAGE_STYLE}{style}</style></head>
<body class="sdde-report">{body}
</body></html>
"""


def picture(figure: Any, description: str) -> str:
    """An HTML image of a Matplotlib figure, embedded as a PNG so that the page needs no other file."""
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=150, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
