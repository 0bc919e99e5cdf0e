"""The verdict, its error rates, and the report."""

import html
import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from builder import build
from checks import FALSE_ALARM, at_zero
from matplotlib import pyplot
from scipy import stats

import sbml_sdde as sd
from sbml_sdde.analysis.comparing.differences import differences
from sbml_sdde.analysis.comparing.fits import fit_normals
from sbml_sdde.cli import main

LOOP = sd.example("closed_loop")
LEVEL = 1e-3


@pytest.fixture(scope="module")
def rejected():
    return sd.compare(LOOP, 0, 100, 11, noise="independent", paths={"sdde": 2000, "exact": 200}, seed=1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_independent_noise_is_rejected_and_correlated_noise_is_not(rejected):
    assert (rejected.agrees, rejected.conclusive) == (False, True)
    assert "sdde differs from exact in 'A', 'B'" in str(rejected)
    report = sd.compare(LOOP, 0, 100, 11, methods=["sdde", "exact", "dde"], paths=400, seed=1)
    assert (report.agrees, report.conclusive) == (True, True)
    assert len(report.table) == 3 * 2 * 11


def test_the_table_holds_the_statistics_of_the_runs(rejected):
    row = rejected.table.set_index(["variable", "time"]).loc["A", 100]
    ours, exact = (rejected.results[method]["A"].values[:, -1] for method in ("sdde", "exact"))
    assert (len(ours), len(exact)) == (2000, 200)
    expected = [ours.mean(), exact.mean(), ours.std(ddof=1), exact.std(ddof=1)]
    np.testing.assert_allclose(row[["mean", "reference_mean", "sd", "reference_sd"]].astype(float), expected)
    assert row["distance"] == pytest.approx(stats.ks_2samp(ours, exact).statistic, abs=0.03)
    assert row["seconds_per_path"] == rejected.seconds_per_path["sdde"] > 0


def test_too_few_paths_are_said_to_be_too_few_and_the_advice_suffices():
    report = sd.compare(LOOP, 0, 10, 11, paths=20, seed=1)
    assert not report.conclusive
    assert "Too few paths" in str(report)
    advised = int(re.search(r"at\s+least\s+(\d+)", str(report))[1])
    assert sd.compare(LOOP, 0, 10, 11, paths=advised, seed=1).conclusive


def test_a_few_paths_that_happen_to_be_alike_settle_nothing():
    model = build("R: => X; 1e-3", species={"X": 0})
    assert not sd.compare(model, 0, 1, 2, methods=["exact", "exact"], paths=10, seed=1).conclusive


def test_a_method_named_twice_runs_on_other_paths_and_the_seed_repeats_all():
    first, again = (sd.compare(LOOP, 0, 5, 3, methods=["sdde", "sdde"], paths=50, seed=4) for _ in range(2))
    assert first.results["sdde (2)"].mean.equals(again.results["sdde (2)"].mean)
    assert not first.results["sdde (2)"].mean.equals(first.results["sdde"].mean)


def test_a_difference_that_is_certain_but_small_is_no_disagreement():
    # Euler's bias here is 0.05 of the SD.
    model = build("R: A => ; A", species={"A": 1000})
    report = sd.compare(model, 0, 1, 2, methods=["sdde", "dde"], paths=50_000, seed=1, theta=0, dt=0.004)
    table = report.table
    assert (table["mean_difference"].abs() > table["mean_margin"]).any()
    assert report.agrees


@pytest.mark.parametrize("sizes", [(5, 5), (40, 40), (10, 3000), (300, 300)])
@pytest.mark.parametrize(
    "law",
    [
        stats.norm(),
        stats.poisson(0.002),
        stats.poisson(2),
        stats.lognorm(2),
        stats.bernoulli(0.5),
        stats.t(2.5),
    ],
    ids=lambda law: law.dist.name,
)
@pytest.mark.slow
def test_samples_of_one_law_differ_no_more_often_than_promised(law, sizes):
    random, trials = np.random.default_rng(1), 2000
    a, b = (law.rvs((trials, size), random_state=random).astype(float) for size in sizes)
    alarms = np.sum(differences(a, b, LEVEL).excess > 1)
    assert alarms <= stats.binom.isf(FALSE_ALARM, trials, 3 * LEVEL)


@pytest.mark.parametrize(
    "other",
    [
        lambda z: z + 0.4,
        lambda z: 1.35 * z,
        lambda z: np.sign(z) * 0.98 + 0.2 * np.roll(z, 1, axis=1),
        lambda z: z * np.nan,
    ],
    ids=["mean", "sd", "shape", "undefined"],
)
def test_each_kind_of_difference_is_found(other):
    a, b = np.random.default_rng(1).normal(size=(2, 20, 3000))
    assert (differences(a, other(b), LEVEL).excess > 1).all()


def test_whole_molecules_do_not_differ_from_their_continuous_likeness():
    a, b = np.random.default_rng(1).normal(20, 2, size=(2, 3, 100_000))
    assert differences(a, b.round(), LEVEL).distance.max() < 0.01


def test_fits_tell_one_mode_from_two():
    random = np.random.default_rng(1)
    assert len(fit_normals(random.gamma(4, size=5000), 0.01).weights) == 1
    fit = fit_normals(np.r_[np.zeros(300), random.normal(50, 5, 700)], 0.1)
    np.testing.assert_allclose(
        [*fit.weights, *fit.means, fit.sds[1]], [0.3, 0.7, 0, 50, 5], atol=0.01, rtol=0.1
    )


def test_the_page_is_whole_and_needs_no_other_file(rejected, tmp_path):
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            found.append((tag, dict(attributes)))

    found = []
    rejected.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    Reader().feed(page)
    links = [attributes[key] for _, attributes in found for key in ("src", "href") if key in attributes]
    assert links
    assert all(link.startswith("data:") for link in links)
    assert "Disagreement between sdde and exact" in page
    assert page.count('class="differs"') > rejected.table["differs"].sum() > 0
    assert "<table>" in rejected._repr_html_()
    rejected.save(tmp_path / "table.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), rejected.table, check_dtype=False)


def test_names_stay_text_in_the_page(tmp_path):
    model = LOOP.sbml.replace('id="closed_loop" name="Closed loop"', 'name="&lt;script&gt;$x^$"')
    sd.compare(model, 0, 1, 2, paths=5, seed=1).save(tmp_path / "report.html")
    assert "<script>" not in (tmp_path / "report.html").read_text("utf-8")


def in_view(page):
    """The text that shows without a click."""
    return " ".join(html.unescape(re.sub(r"<details>.*?</details>|<[^>]*>", " ", page)).split())


def test_the_page_states_what_was_validated(tmp_path):
    model = build(
        "make: => M; k",
        "fold: M => P; rate*M",
        "lose: P => ; 0.1*delay(P, lag)",
        species={"M": 700, "busy": 40},
        concentrations={"P": 450},
        size=2,
        parameters={"k": 612.345678, "tau": 1.25, "lag": 0.375},
        local={"fold": {"rate": 0.875}},
        delayed={"make": "2*tau"},
        events=[{"when": "time > 5", "set": {"M": "0"}, "delay": "4*lag"}],
    ).with_delay("fold", sd.Gamma(4, "tau/2"), consuming=True, via="busy")
    options = {"system_size": 3, "dt": 0.0125, "history": {"M": lambda time: 700}, "seed": 77}
    report = sd.compare(model, 0, 1, 2, paths=5, **options)
    report.save(tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text("utf-8"), report._repr_html_()):
        for statement in (
            "make 2*tau = 2.5 2.5 non-consuming",
            "fold gamma(shape=4, scale=tau/2 = 0.625) 2.5 consuming busy",
            "delay(P, 0.375)",
            "E1: 1.5",
            "fold M ⇢ P rate * M",
            *("k = 612.345678", "tau = 1.25", "fold.rate = 0.875", "cell = 2"),
            *("M = 700", "busy = 40", "P = 900", "[P] = 450"),
            *("history M: <function <lambda>>", "system_size 3 3", "dt 0.0125", "seed 77"),
            f"seed {report.results['sdde'].options['seed']} {report.results['exact'].options['seed']}",
        ):
            assert statement in in_view(page)


BIRTH_DEATH = "J1: => X; 100; J2: X => ; X; "


@pytest.mark.parametrize(
    ("text", "options", "starts"),
    [
        (f"{BIRTH_DEATH} X=100.4", {"methods": ["dde", "sdde", "exact"]}, {"X": 604 / 6.02}),
        (f"{BIRTH_DEATH} X=100.4", {"methods": ["sdde", "stochpy-nrm"], "paths": 20}, {"X": 604 / 6.02}),
        (f"compartment c=0.3; species X in c; {BIRTH_DEATH} X=100.4", {}, {"[X]": 181 / 6.02 / 0.3}),
        (
            f"{BIRTH_DEATH} J3: Y => ; Y/k; X=100.4; Y=3*X; k=2*X; total := X + Y",
            {},
            {"X": 604 / 6.02, "Y": 1813 / 6.02, "k": 200.8, "total": 2417 / 6.02},
        ),
        (
            f'{BIRTH_DEATH} X=100.4; species I=50.4; J1 notes "sdde: delay=0.5 consuming=true via=I"',
            {"history": "constant"},
            {"X": 604 / 6.02, "I": 303 / 6.02},
        ),
    ],
)
@pytest.mark.slow_but_every(3)
def test_all_methods_start_from_the_same_whole_molecules(text, options, starts):
    options = {"paths": 300, "seed": 1, "system_size": 6.02, "select": list(starts)} | options
    with pytest.warns(sd.AccuracyWarning, match="rounded to whole molecules"):
        report = sd.compare(text, 0, 0.02, 3, **options)
    assert report.agrees
    for result in report.results.values():
        assert dict(result.mean.loc[0]) == pytest.approx(starts, rel=1e-12)
    assert re.search(r"rounded.*'X' from \d+\.\d+ to (604|181)", " ".join(str(report).split()))
    assert "rounded" in in_view(report._repr_html_())


@pytest.mark.filterwarnings("ignore:.*rounded to whole molecules")
def test_rounding_keeps_the_past_that_an_initial_assignment_gives():
    model = f"{BIRTH_DEATH} X = 100.4*exp(time); before := delay(X, 1)"
    report = sd.compare(model, 0, 0.5, 2, paths=5, seed=1, system_size=6.02, select=["X", "before"])
    for result in report.results.values():
        np.testing.assert_allclose(result.mean["before"], 604 / 6.02 * np.exp([-1, -0.5]))
        assert result.mean["X"][0] == pytest.approx(604 / 6.02, rel=1e-12)


def test_only_what_a_counting_method_would_round_is_rounded():
    model = f"{BIRTH_DEATH} X=100.4"
    report = sd.compare(model, 0, 1, 2, methods=["sdde", "dde"], paths=5, seed=1, system_size=6.02)
    assert report.results["dde"].mean["X"][0] == 100.4
    with pytest.raises(sd.ModelError, match="needs whole ones"):
        sd.compare(model, 0, 1, 2, paths=5)
    plenty = sd.compare("J: X => ; 1e-6*X; X=2000000.4", 0, 1, 2, methods=["dde", "exact"], paths=50, seed=1)
    assert [one.mean["X"][0] for one in plenty.results.values()] == [2e6, 2e6]


NAMED = sd.example("hes1").sbml.replace(' id="hes1"', "", 1)
NAMED = re.sub(r'(<model[^>]*name=")[^"]*', r"\1Δ 模型", NAMED)


def test_every_public_object_prints_in_ascii():
    model = sd.load(NAMED)
    assert model.id == "Δ 模型"
    report = sd.compare(model, 0, 1, 2, methods=["dde", "exact"], paths=5, seed=1)
    linear = sd.linearize(model)
    for one in (model, report, report.results["exact"], linear, sd.derive(model), sd.Gamma(2, 1)):
        assert (str(one) + repr(one)).isascii(), type(one)
    assert re.search(r"\d \+/- [\d.]+i", str(linear))
    assert "\\" not in str(report).split("\n", 1)[1]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_every_command_prints_under_a_narrow_encoding(encoding, tmp_path, monkeypatch):
    (path := tmp_path / "模型.xml").write_text(NAMED, encoding="utf-8")
    for command in (
        ["run", "--method", "dde", "--end", "1"],
        ["scan", "--method", "dde", "--end", "1", "--vary", "P=50,60"],
        ["compare", "--methods", "dde", "dde", "--end", "1"],
        ["linearize"],
        ["derive"],
        ["derive", "--latex"],
        ["annotate", "--history", "empty"],
    ):
        monkeypatch.setattr("sys.stdout", pipe := io.TextIOWrapper(io.BytesIO(), encoding))
        assert main([command[0], str(path), *command[1:]]) == 0
        assert "?" not in pipe.buffer.getvalue().decode().replace("<?", "").replace("?>", "")


def test_the_plot_has_bands_and_a_histogram_for_each_method(rejected):
    bands, ours, exact = rejected.plot("B", time=50).axes
    np.testing.assert_array_equal(bands.lines[1].get_ydata(), rejected.results["exact"].mean["B"])
    for panel, method in ((ours, "sdde"), (exact, "exact")):
        shares, edges, _ = panel.patches[0].get_data()
        values = rejected.results[method]["B"].sel(time=50)
        np.testing.assert_allclose(shares, np.histogram(values, edges)[0] / len(values))
        assert shares.sum() == pytest.approx(1)


@at_zero
def test_the_report_repeats_the_doubts_of_each_run():
    report = sd.compare(sd.example("bistable"), 0, 3, 2, paths=[200, 4], seed=1)
    assert "Warning from sdde" in str(report)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["sdde"]}, "two methods"),
        ({"methods": ["sdde", "exakt"]}, "Did you mean 'exact'"),
        ({"paths": 1}, "paths of sdde must be a whole number, 2 or more"),
        ({"paths": [5, 5, 5]}, "3 numbers for 2 methods"),
        ({"paths": {"sdde": 5}}, "no number for 'exact'"),
        ({"paths": {"sdde": 5, "nrm": 5}}, "'nrm', which is not in methods"),
        ({"paths": 10**11}, "fewer `paths`"),
        ({"rtol": 1e-3}, "rtol"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.compare(LOOP, **options)
