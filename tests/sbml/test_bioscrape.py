"""bioscrape's delay annotation."""

import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from builder import text
from checks import assert_moments, at_zero
from foreign import FIXED, annotated

import sbml_sdde as sd


def test_delayed_reactants_and_products_in_counts():
    fired, completed = 1000 * (1 - np.exp(-3)), 1000 * (1 - np.exp(-1))
    result = sd.simulate(annotated(FIXED), 0, 3, 2, method="dde")
    np.testing.assert_allclose(result.mean.loc[3], [1000 - fired, 2 * completed, 5000 - completed], rtol=1e-6)
    noisy = sd.simulate(annotated(FIXED), 0, 3, 2, paths=10_000, seed=1, system_size="units")
    assert_moments(noisy["B"][:, -1], 2 * completed, 2 * np.sqrt(completed * np.exp(-1)))


def test_our_annotation_replaces_its_delay_and_keeps_its_species():
    model = sd.load(annotated("type=gamma reactants= products=B k=tau theta=tau"))
    fixed = model.with_delay("R", 1, consuming=True).with_values({"A": 10})
    assert sd.simulate(fixed, 0, 3, 2, method="dde").mean["B"][3] == pytest.approx(10 * (1 - np.exp(-2)))


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        (FIXED.replace("fixed", "fixd"), "Did you mean 'fixed'"),
        (FIXED.replace("products", "product"), "Did you mean 'products'"),
        (FIXED.replace("=tau", "=tua"), "Did you mean 'tau'"),
        (FIXED.replace("B,B", "B,b"), "Did you mean 'B'"),
        (FIXED.replace(" delay=tau", ""), "must give each of delay"),
    ],
)
def test_mistakes(delay, message):
    with pytest.raises(sd.ModelError, match=f"'R'.*{message}"):
        sd.load(annotated(delay))


def test_a_file_that_bioscrape_wrote(data):
    model = sd.load(data / "inputs" / "written_by_bioscrape.xml").with_delay("r0", 6, consuming=False)
    result = sd.simulate(model, 0, 300, 101, method="dde")
    assert result.mean["M"][3] == pytest.approx(50 * np.exp(-0.6))
    assert result.mean["P"][3] == 0
    np.testing.assert_allclose(result.mean.loc[300], [200, 1000], rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "rate"),
    [
        ("hillpositive", 2 * 25 / 26),
        ("hillnegative", 2 / 26),
        ("proportionalhillpositive", 2000 * 25 / 26),
        ("proportionalhillnegative", 2000 / 26),
    ],
)
def test_hill_rates_come_from_the_annotation(kind, rate):
    sbml = annotated(FIXED).replace("type=massaction k=k", f"type={kind} k=tau K=1000 n=tau s1=C d=A")
    assert sd.load(sbml.replace("<ci> A </ci>", "<ci> n </ci>")).value("R") == pytest.approx(rate)


def test_its_name_for_time():
    result = sd.simulate(annotated(FIXED).replace("<ci> A </ci>", "<ci> t </ci>"), 0, 1, 2, method="dde")
    assert result.mean["A"][1] == pytest.approx(999.5)


def test_random_delays_and_where_they_differ():
    gamma = sd.simulate(annotated("type=gamma reactants= products=B k=1 theta=tau"), 0, 3, 2, method="dde")
    assert gamma.mean["B"][3] == pytest.approx(1000 * (1 + np.exp(-3) - 2 * np.exp(-1.5)))
    with pytest.warns(sd.AccuracyWarning, match="bioscrape takes it as zero"):
        sd.load(annotated("type=gaussian reactants= products=B mean=1 std=1"))


@pytest.mark.slow
@at_zero
@pytest.mark.filterwarnings("ignore:Too few molecules")
def test_its_own_file_agrees_with_bioscrape(data):
    bioscrape = pytest.importorskip("bioscrape")
    path, times = data / "inputs" / "written_by_bioscrape.xml", np.linspace(0, 40, 4001)
    model = bioscrape.types.Model(sbml_filename=str(path), sbml_warnings=False)
    bioscrape.random.py_seed_random(1)
    runs = [
        bioscrape.simulator.py_simulate_model(times, Model=model, stochastic=True, delay=True)
        for _ in range(1000)
    ]
    for method in ("exact", "sdde"):
        ours = sd.simulate(path, 0, 40, 5, method=method, paths=4000, seed=1)
        for name in ("M", "P"):
            theirs = np.array([run[name].values[1000::1000] for run in runs])
            assert_moments(
                ours[name][:, 1:], theirs.mean(axis=0), theirs.std(axis=0, ddof=1), reference_paths=1000
            )


def as_biocrnpyler_writes(propensity, law, size=1, delay="", **parts):
    """A bare annotation, with no <BioscrapeAnnotation> round it."""
    sbml = text(f"R: A => X; {law}", concentrations={"A": 10, "X": 0, "D": 3}, size=size, **parts)
    annotation = f"<annotation><PropensityType> {propensity}</PropensityType>{delay}</annotation>"
    return sbml.replace("<listOfReactants>", f"{annotation}<listOfReactants>")


BY_BIOSCRAPE = """
import sys, bioscrape, numpy
model = bioscrape.types.Model(sbml_filename=sys.argv[1], sbml_warnings=False)
print(bioscrape.simulator.py_simulate_model(numpy.linspace(0, float(sys.argv[2]), 11), Model=model)["X"].values[-1])
"""


def by_bioscrape(sbml, end, tmp_path):
    """In a process of its own, because it fails once Tellurium's copy of libSBML is loaded."""
    if not find_spec("bioscrape"):
        pytest.skip("bioscrape is not installed")
    (tmp_path / "model.xml").write_text(sbml)
    return float(
        subprocess.check_output(
            [sys.executable, "-c", BY_BIOSCRAPE, tmp_path / "model.xml", str(end)]
        ).split()[-1]
    )


@pytest.mark.parametrize(
    ("propensity", "law", "rate"),
    [
        ("type=massaction k=k", "k*A", 40),
        ("type=general rate=k*n", "k*n", 8),
        ("type=hillpositive k=k K=K n=n s1=A", "k", 4 * 4 / 5),
        ("type=hillnegative k=k K=K n=n s1=A", "k", 4 / 5),
        ("type=proportionalhillpositive k=k K=K n=n s1=A d=D", "k", 3 * 4 * 4 / 5),
        ("type=proportionalhillnegative k=k K=K n=n s1=A d=D", "k", 3 * 4 / 5),
    ],
)
@pytest.mark.parametrize("shadowed", [{}, {"K": 1000}])
@pytest.mark.slow
def test_local_parameters_in_a_propensity(propensity, law, rate, shadowed, tmp_path):
    local = {"R": {"k": 4, "K": 5, "n": 2}}
    sbml = as_biocrnpyler_writes(propensity, law, local=local, parameters=shadowed)
    assert sd.load(sbml).value("R") == pytest.approx(rate)
    assert sd.load(sbml).with_values({"R.k": 8}).value("R") == pytest.approx(2 * rate)
    ours = sd.simulate(sbml, 0, 0.5, 2, method="dde").mean["X"][0.5]
    assert ours == pytest.approx(by_bioscrape(sbml, 0.5, tmp_path), rel=1e-6)


def test_local_parameters_in_a_delay():
    sbml = as_biocrnpyler_writes(
        "type=hillnegative k=k K=3 n=n s1=D",
        "k",
        delay="<DelayType> type=fixed reactants= products=X delay=tau</DelayType>",
        local={"R": {"k": 2, "n": 2, "tau": 1}},
        parameters={"tau": 100, "k": 100, "n": 100},
    )
    assert sd.simulate(sbml, 0, 3, 2, method="dde").mean["X"][3] == pytest.approx(3 + 2)


@pytest.mark.parametrize(
    "sbml",
    [
        as_biocrnpyler_writes("k=k type=massaction", "k*A", size=1e-6, parameters={"k": 1}),
        text("R: A => X; A", concentrations={"A": 10, "X": 0}, size=1e-6).replace(
            '"test"', '"biocrnpyler_7"'
        ),
    ],
    ids=["bare annotation", "no annotation"],
)
@pytest.mark.slow
def test_a_file_with_two_readings_says_how_to_get_bioscrapes(sbml, tmp_path):
    with pytest.warns(sd.AccuracyWarning, match=r"as SBML.*molecule count.*with_values\({'cell': 1}\)"):
        model = sd.load(sbml)
    assert model.value("R") / model.value("A") == pytest.approx(1e6)
    counted = sd.simulate(model.with_values({"cell": 1}), 0, 1, 2, method="dde").mean["X"][1]
    assert counted == pytest.approx(10 * (1 - np.exp(-1)), rel=1e-6)
    assert counted == pytest.approx(by_bioscrape(sbml, 1, tmp_path), rel=1e-6)


@pytest.mark.parametrize(
    ("early", "current"),
    [
        ("type=fixed reactants=[C] products=[B, B] parameters={delay:tau}", FIXED),
        ("type=fixed reactants=['C'] products=['B','B'] parameters={'delay': 'tau'}", FIXED),
        (
            "type=gamma reactants=[] products=[B] parameters={k:3, theta:tau}",
            "type=gamma reactants= products=B k=3 theta=tau",
        ),
        (
            "type=gaussian reactants=[] products=[B] parameters={mean:tau,std:1e-1}",
            "type=gaussian reactants= products=B mean=tau std=0.1",
        ),
        ("type=none reactants=[] products=[] parameters={}", "type=none reactants= products="),
    ],
)
def test_the_early_form_of_the_delay(early, current):
    assert sd.load(annotated(early)) == sd.load(annotated(current))


def test_the_early_form_gives_the_right_amount_and_names_mistakes():
    early = annotated("type=fixed reactants=[] products=[B] parameters={delay:tau}")
    assert sd.simulate(early, 0, 3, 2, method="dde").mean["B"][3] == pytest.approx(1000 * (1 - np.exp(-1)))
    with pytest.raises(sd.ModelError, match=r"'R'.*'dealy'.*Did you mean 'delay'"):
        sd.load(early.replace("delay:", "dealy:"))
