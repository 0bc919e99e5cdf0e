"""How long fits take, and how often their intervals cover the truth. Given a folder, it draws the tutorial's fit."""

import itertools
import sys
from pathlib import Path

import numpy as np
from measures import duration, timed
from speed import Table, best_times

import sbml_sdde as sd
from sbml_sdde.fitting.courses.periods import Period
from sbml_sdde.fitting.courses.protocol import ExperimentProtocol
from sbml_sdde.fitting.courses.solver import CourseSolver
from sbml_sdde.network.expression import symbol

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import stat5
import telegraph

HES1 = {"tau": (1, 100), "mu_m": (0.003, 0.3), "h": (1, 10)}
GENE = {"on": 0.05, "off": 0.1, "k": 2, "tau": 12, "g": 0.05}
GENE_BOUNDS = {"tau": (1, 60), "on": (0.001, 1), "off": (0.001, 10), "k": (0.1, 100)}
GENE_TIMES, GENE_SETS = [10, 20, 30, 50, 80], 20


def covered(fits: list[sd.Fit], truth: dict[str, float]) -> list[int]:
    return [
        sum(fit.intervals[name][0] <= truth[name] <= fit.intervals[name][1] for fit in fits)
        for name in fits[0].values
    ]


def fit_stat5() -> sd.Fit:
    data = stat5.DATA.drop(columns="pEpoR")
    return sd.fit(stat5.stat5(), data, stat5.BOUNDS, observables=stat5.OBSERVABLES, seed=1, progress=False)


def random_delays(table: Table) -> None:
    """Each run has a new value of the delay, and so a new table of its distribution."""
    hes1, counter = sd.example("hes1"), itertools.count()
    influenza = sd.load(
        "S => I; 2 * S * I / 763; onset: I => B; 0; recovery: B => C; 0; S = 762; I = 1; B = 0; C = 0; tau = 1.5"
    )
    cases = {
        "Hes1 with a gamma delay": (
            hes1,
            hes1.with_delay("transcription", sd.Gamma(4, "tau / 4"), consuming=False),
            "P",
            480,
        ),
        "Hes1 with a lognormal delay": (
            hes1,
            hes1.with_delay("transcription", sd.LogNormal("ln(tau)", 0.3), consuming=False),
            "P",
            480,
        ),
        "An epidemic with two gamma dwell times": (
            influenza.with_dwell("onset", "tau").with_dwell("recovery", "2 * tau"),
            influenza.with_dwell("onset", sd.Gamma(3, "tau / 3")).with_dwell(
                "recovery", sd.Gamma(3, "2 * tau / 3")
            ),
            "B",
            14,
        ),
    }

    def run_of(model: sd.Model, output: str, end: float):
        solver = CourseSolver.of(
            dict.fromkeys(("rtol", "atol", "dt", "history"), None) | {"seed": 1}, [model]
        )
        protocol, times = (
            ExperimentProtocol(model, [Period(0)], [symbol(output)], {"tau": "tau"}, solver),
            np.linspace(0, end, 31),
        )
        tau = model.value("tau")
        return lambda: protocol.run(
            {"tau": tau * (1 + 1e-6 * next(counter))}, times, {}, unlimited_work=False
        )

    for name, (fixed, random, *course) in cases.items():
        best = best_times({"fixed": run_of(fixed, *course), "random": run_of(random, *course)})
        table.ratio(
            f"{name}: a run of a fit ({duration(best['random'])}) against one with fixed ones",
            best["random"] / best["fixed"],
            most=5,
        )


def main() -> bool:
    table, options = Table(), {"progress": False}
    random_delays(table)
    seconds, _ = timed(fit_stat5)
    table.add("STAT5: six unknowns with their profiles", duration(seconds), "under 10 s", seconds < 10)

    hes1 = sd.example("hes1")
    course, wrong = sd.simulate(hes1, 0, 480, 25, method="dde").mean, hes1.with_values(dict.fromkeys(HES1, 1))
    sets = [course + np.random.default_rng(seed).normal(0, [1, 15], course.shape) for seed in range(100)]
    seconds, fits = timed(
        lambda: [sd.fit(wrong, data, HES1, seed=seed, **options) for seed, data in enumerate(sets)]
    )
    counts = covered(fits, {name: hes1.value(name) for name in HES1})
    table.add(
        f"Hes1 ({duration(seconds / 100)} a fit): of 100 intervals for {', '.join(HES1)}, with the truth",
        str(counts),
        "90 to 99",
        90 <= min(counts) <= max(counts) <= 99,
    )

    unknown = telegraph.gene(1, 1, 1, 1, GENE["g"])
    sets = [telegraph.cells(GENE_TIMES, GENE, seed) for seed in range(GENE_SETS)]
    runs = [
        timed(
            lambda seed=seed: sd.fit(unknown, sets[seed], GENE_BOUNDS, method="exact", seed=seed, **options)
        )
        for seed in range(GENE_SETS)
    ]
    seconds, fits = max(one for one, _ in runs), [fit for _, fit in runs]
    table.add(
        f"Two-state gene: the slowest of {GENE_SETS} fits", duration(seconds), "under 120 s", seconds < 120
    )
    best = telegraph.standard_errors(GENE_TIMES, GENE, list(GENE_BOUNDS), with_nascent=True)
    for name, count in zip(GENE_BOUNDS, covered(fits, GENE), strict=True):
        errors, most = (
            np.array([fit.values[name] / GENE[name] - 1 for fit in fits]),
            0.1 if name == "tau" else 0.25,
        )
        width = np.mean([np.ptp(np.log(fit.intervals[name])) for fit in fits]) / (2 * 1.96 * best[name])
        what = (
            f"Its {name}: largest error ({count} intervals have the truth, "
            f"at {width:.2f} times the least possible width)"
        )
        table.add(what, f"{abs(errors).max():.1%}", f"at most {most:.0%}", abs(errors).max() <= most)
    return table.missed


if __name__ == "__main__":
    figure = fit_stat5().plot()
    figure.suptitle("STAT5: data (points) and the fitted model (lines)", x=0.01, ha="left")
    figure.savefig(Path(sys.argv[1]) / "stat5.png", dpi=90)
