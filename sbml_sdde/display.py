"""Small tables: as text, and as HTML for notebooks, where they take their colours from the page."""

from collections.abc import Iterable, Sequence
from html import escape

MOST_ROWS, _WIDEST = 30, 60
_LEFT = 'style="text-align:left"'


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag} {_LEFT}>{text(cell)}</{tag}>' for cell in cells)}</tr>"

    if not rows:
        return ""
    shown = [*rows[:MOST_ROWS], *([[f"and {len(rows) - MOST_ROWS:,} more"]] if rows[MOST_ROWS:] else [])]
    body = "".join(line("td", row) for row in shown)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def text_table(rows: Sequence[Sequence[str]]) -> list[str]:
    """A very long cell pushes only its own row aside."""
    widths = [
        max((len(cell) for cell in column if len(cell) <= _WIDEST), default=0)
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
