"""A posterior as tables and words: for print, for notebooks, as a page, and as NetCDF."""

import json
from typing import TYPE_CHECKING

import numpy as np
import pandas

from ...support import display
from ...version import VERSION
from ..report import text as of_fit
from .findings import PosteriorFindings

if TYPE_CHECKING:
    import xarray

FORMAT = 1
_HEADINGS = ["parameter", "median", "95% interval", "prior", "bounds", "effective draws", "R-hat"]


def table(findings: PosteriorFindings) -> pandas.DataFrame:
    draws = findings.draws
    rows = {
        name: [
            *np.quantile(one, [0.5, 0.025, 0.975]),
            findings.prior.in_words(axis),
            draws.effective[axis],
            draws.r_hat[axis],
        ]
        for axis, (name, one) in enumerate(findings.numbers.items())
    }
    columns = ["value", "low", "high", "prior", "effective_draws", "r_hat"]
    return pandas.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")


def dataset(findings: PosteriorFindings) -> "xarray.Dataset":
    import xarray

    axes = "chain", "draw"
    variables = {f"({name})" if name in axes else name: (axes, one) for name, one in findings.numbers.items()}
    return xarray.Dataset(
        variables, dict(zip(axes, map(np.arange, findings.draws.vectors.shape), strict=False))
    )


def stored_dataset(findings: PosteriorFindings) -> "xarray.Dataset":
    """The draws with what they rest on. docs/formats.md defines it."""
    draws, fit = dataset(findings), findings.fit
    for axis, (variable, estimate) in enumerate(
        zip(draws.data_vars.values(), fit.estimates.values(), strict=True)
    ):
        variable.attrs.update(
            prior=findings.prior.in_words(axis),
            lower_bound=estimate.bounds[0],
            upper_bound=estimate.bounds[1],
        )
    return draws.assign_attrs(
        sbml_sdde_posterior_format=FORMAT,
        sbml_sdde_version=VERSION,
        method=fit.method,
        seed=str(findings.seed),
        data=fit.data,
        likelihood=findings.likelihood,
        doubts=json.dumps(findings.doubts),
        sbml=fit.model.sbml,
    )


def as_text(findings: PosteriorFindings) -> str:
    heading = f"{_title(findings)}, given {findings.fit.data}"
    return of_fit.plain_text(heading, [_HEADINGS, *_rows(findings)], [_details(findings), *findings.doubts])


def fragment(findings: PosteriorFindings) -> str:
    sentences = of_fit.paragraphs([_details(findings), *findings.doubts])
    return display.card(
        _title(findings), findings.fit.data, display.table(_HEADINGS, _rows(findings)), sentences
    )


def page(findings: PosteriorFindings) -> str:
    from matplotlib.figure import Figure

    from .pictures import draw_posterior, figure_size

    draw_posterior(figure := Figure(figure_size(findings), layout="constrained"), findings)
    key = (
        "Each histogram has the draws of one unknown, with the central 95% shaded. The dashed line is its prior. "
        "Where the two are alike, the data say little. The clouds show how pairs of unknowns make up for each other. "
        "R-hat is near 1 if the chains agree."
    )
    return of_fit.whole_page(
        _title(findings),
        [f"The data are {findings.fit.data}.", _details(findings)],
        [_HEADINGS, *_rows(findings)],
        [*findings.doubts, *(f"From the fit: {one}" for one in findings.fit.doubts)],
        display.picture(figure, "The posterior of each unknown, and of each pair"),
        key,
        findings.fit.model,
    )


def _title(findings: PosteriorFindings) -> str:
    return f"Posterior of {of_fit.model_title(findings.fit.model)}"


def _details(findings: PosteriorFindings) -> str:
    chains, draws, _ = findings.draws.vectors.shape
    return (
        f"{chains} chains of {findings.draws.steps:,} steps gave {chains * draws:,} draws (seed {findings.seed}). They "
        f"ran on {findings.likelihood}."
    )


def _rows(findings: PosteriorFindings) -> list[list[str]]:
    return [
        [
            name,
            *of_fit.with_interval(value, (low, high)),
            prior,
            "{:g} to {:g}".format(*findings.fit.estimates[name].bounds),
            f"{effective:,.0f}",
            f"{r_hat:.3f}",
        ]
        for name, value, low, high, prior, effective, r_hat in table(findings).itertuples()
    ]
