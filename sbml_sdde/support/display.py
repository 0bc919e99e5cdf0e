"""Small tables, as text and as HTML for notebooks; and the frame of a report's page."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

_MOST_HTML_ROWS, _WIDEST_ALIGNED_CELL = 30, 60
_LEFT = 'style="text-align:left"'
_PAGE_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 68rem;
       margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
summary { cursor: pointer }
"""


def table(header: Sequence[str], rows: Sequence[Sequence[str]], most: int = _MOST_HTML_ROWS) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag} {_LEFT}>{text(cell)}</{tag}>' for cell in cells)}</tr>"

    if not rows:
        return ""
    shown = [*rows[:most], *([[f"and {len(rows) - most:,} more"]] if rows[most:] else [])]
    body = "".join(line("td", row) for row in shown)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def text_table(rows: Sequence[Sequence[str]]) -> list[str]:
    """A very long cell pushes only its own row aside."""
    widths = [
        max((len(cell) for cell in column if len(cell) <= _WIDEST_ALIGNED_CELL), default=0)
        for column in zip(*rows, strict=True)
    ]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def card(title: str, summary: str, *parts: str) -> str:
    """`parts` are HTML."""
    heading = f"<p><b>{text(title)}</b>: {text(summary)}</p>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{"".join(parts)}</div>'


def text(plain: str) -> str:
    # Notebooks read what stands between two dollar signs as LaTeX.
    return escape(plain).replace("$", "<span>$</span>")


def page(title: str, style: str, body: str) -> str:
    """One that needs no other file. `body` is HTML."""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>{escape(title)}</title>
<style>{_PAGE_STYLE}{style}</style></head>
<body class="sdde-report">{body}
</body></html>
"""


def picture(figure: Any, description: str) -> str:
    """A Matplotlib figure, held in the page itself."""
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=150, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
