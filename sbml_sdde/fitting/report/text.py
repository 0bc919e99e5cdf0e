"""A fit in words and tables: as text, for notebooks, as a page, and as CSV."""

import math
import textwrap
from collections.abc import Sequence

import pandas

from ...model.model import Model
from ...sbml.glossary import glossary, titled
from ...support import display
from ...version import VERSION
from .findings import FitFindings

_CSV_FORMAT_VERSION = 1
_HEADINGS = ["parameter", "estimate", "95% interval", "bounds", "remark"]
_STYLE = """
table { border-collapse: collapse; margin: 0.8em 0; font-variant-numeric: tabular-nums }
th, td { padding: 0.2em 1.6em 0.2em 0 } th { border-bottom: 1px solid #888 }
.doubts { border-left: 6px solid #b58900; padding: 0.1em 1em; background: #8881 }
.key { opacity: 0.75; font-size: 0.9em }
"""


def table(findings: FitFindings) -> pandas.DataFrame:
    rows = {
        name: [one.value, *(one.interval or (math.nan,) * 2), *one.bounds, one.remark]
        for name, one in findings.estimates.items()
    }
    columns = ["value", "low", "high", "lower_bound", "upper_bound", "remark"]
    return pandas.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")


def as_csv(findings: FitFindings) -> str:
    notes = {
        "sbml_sdde_fit_format": _CSV_FORMAT_VERSION,
        "sbml_sdde_version": VERSION,
        "method": findings.method,
        "seed": findings.seed,
        "log_likelihood": findings.log_likelihood,
        "aic": findings.aic,
    }
    if findings.sampling_error is not None:
        notes["log_likelihood_error"] = findings.sampling_error
    return str(table(findings).to_csv(lineterminator="\n")) + "".join(
        f"# {name}: {value}\n" for name, value in notes.items()
    )


def as_text(findings: FitFindings) -> str:
    heading = f"Fit of {model_title(findings.model)} to {findings.data}"
    return plain_text(heading, [_HEADINGS, *_rows(findings)], [*_details(findings), *findings.doubts])


def fragment(findings: FitFindings) -> str:
    """The report as HTML for a notebook, without the figure."""
    sentences = paragraphs([*_details(findings), *findings.doubts])
    return display.card(
        f"Fit of {model_title(findings.model)}",
        findings.data,
        display.table(_HEADINGS, _rows(findings)),
        sentences,
    )


def page(findings: FitFindings) -> str:
    """The report as a whole HTML page, with the figure."""
    from matplotlib.figure import Figure

    from .pictures import draw_fit, figure_size

    draw_fit(figure := Figure(figure_size(findings), layout="constrained"), findings)
    of_bands = (
        "The light band is where the model expects 90% of the measurements, each given those before it. The dark band "
        "has 90% of the chance for the observable itself, given that measurement too. "
    )
    key = (
        "Residuals within the grey band are less than two SDs. A profile shows how much worse the best fit gets when "
        "one parameter is held at each value. Its 95% interval is where the log-likelihood falls by less than "
        f"{findings.interval_drop:.3g}."
    )
    return whole_page(
        f"Fit of {model_title(findings.model)}",
        [f"The data are {findings.data}.", *_details(findings)],
        [_HEADINGS, *_rows(findings)],
        findings.doubts,
        display.picture(
            figure, "The data over the fitted model, the residuals, and the profile of each parameter"
        ),
        of_bands * bool(findings.panels[0].traces[0].bands) + key,
        findings.model,
    )


def plain_text(heading: str, rows: Sequence[Sequence[str]], sentences: Sequence[str]) -> str:
    """A report for a terminal. The first of the `rows` has the table's headings."""
    text = "\n".join(
        [heading, "", *display.text_table(rows), "", *(textwrap.fill(one, 110) for one in sentences)]
    )
    return text.encode("ascii", "backslashreplace").decode()


def whole_page(
    title: str,
    sentences: Sequence[str],
    rows: Sequence[Sequence[str]],
    doubts: Sequence[str],
    picture: str,
    key: str,
    model: Model,
) -> str:
    """The page of a fit or of a posterior. `picture` is HTML, and `key` explains it."""
    body = f"""<h1>{display.text(title)}</h1>
{paragraphs(sentences)}
{display.table(rows[0], rows[1:], len(rows))}
{f'<div class="doubts">{paragraphs(doubts)}</div>' * bool(doubts)}
{picture}
<p class="key">{display.text(key)}</p>
<details><summary>The fitted model</summary>{model._repr_html_()}</details>
<p class="key">Computed by sbml-sdde {VERSION}.</p>"""
    return display.page(title, _STYLE, body)


def model_title(model: Model) -> str:
    return glossary(model.sbml, model.id).title or f"the {titled(model.id)}"


def with_interval(value: float, interval: tuple[float, float] | None) -> tuple[str, str]:
    """A value and its interval as text, with enough digits to tell the ends apart."""
    if not interval:
        return f"{value:.4g}", ""
    low, high = interval
    digits = min(max(3, 2 + math.ceil(math.log10((abs(value) or 1) / (high - low or 1)))), 10)
    shown, *ends = (f"{float(f'{one:.{digits}g}'):.12g}" for one in (value, low, high))
    return shown, " to ".join(ends)


def paragraphs(sentences: Sequence[str]) -> str:
    return "".join(f"<p>{display.text(one)}</p>" for one in sentences)


def _details(findings: FitFindings) -> list[str]:
    sds = ", ".join(f"{sd:.3g} for '{name}'" for name, sd in findings.sds.items())
    how = f"By {findings.objective} (method {findings.method}, seed {findings.seed}), the log-likelihood is "
    if (error := findings.sampling_error) is None:
        how += f"{findings.log_likelihood:.6g}, and the AIC {findings.aic:.6g}."
    else:
        how += (
            f"{findings.log_likelihood:.2f}, and the AIC {findings.aic:.2f}. "
            f"Their sampling errors are {error:.2f} and {2 * error:.2f}."
        )
    basis = [f"The estimates rest on {findings.estimated_by}."] * bool(findings.estimated_by)
    return [*basis, how] + [f"The estimated SD is {sds}."] * bool(sds)


def _rows(findings: FitFindings) -> list[list[str]]:
    return [
        [name, *with_interval(one.value, one.interval), "{:g} to {:g}".format(*one.bounds), one.remark]
        for name, one in findings.estimates.items()
    ]
