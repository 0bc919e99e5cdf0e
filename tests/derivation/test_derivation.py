import pickle

import numpy as np
import pytest
import sympy
from builder import build
from kernels import normals
from matplotlib import mathtext
from reference_stepper import Reference, feedback_loop
from sympy import Matrix, sqrt

import sbml_sdde as sd

a, b, c, d, t, tau3, tau4, tau5 = sympy.symbols("a b c d t tau3 tau4 tau5")
X, Y = sympy.Function("X"), sympy.Function("Y")
FORMS = ["reduced", "full", "sqrt"]


def assert_same_columns(actual, expected):
    """Up to their order and sign."""

    def squares(matrix):
        return sorted(str((matrix[:, j] * matrix[:, j].T).expand()) for j in range(matrix.cols))

    assert squares(actual) == squares(Matrix(expected))


def at_a_point(matrix):
    """The matrix with every symbol and every read of a variable replaced by a number."""
    atoms = matrix.atoms(sympy.core.function.AppliedUndef) | matrix.free_symbols
    return {atom: 1 + index / 7 for index, atom in enumerate(sorted(atoms, key=str))}


def test_the_papers_first_example():
    p1, p2, p3, p4, p5, p6 = b, d * X(t), d * Y(t), a * X(t - tau4) * Y(t - tau4), c * Y(t), c * Y(t - tau5)
    eq = sd.derive(sd.example("feedback_loop"), noise="independent")
    vectors = [(1, 0), (-1, 0), (0, -1), (-1, 1), (0, -1), (1, 0)]
    rates = [p1, p2, p3, p4, p5, p6]
    assert [(tuple(row.change), row.rate) for row in eq.changes] == list(zip(vectors, rates, strict=True))
    assert eq.drift == Matrix([p1 - p2 - p4 + p6, p4 - p3 - p5])
    assert eq.covariance == Matrix([[p1 + p2 + p4 + p6, -p4], [-p4, p3 + p4 + p5]])
    assert_same_columns(eq.diffusion, [[sqrt(p1 + p2 + p6), -sqrt(p4), 0], [0, sqrt(p4), sqrt(p3 + p5)]])
    full = sd.derive(sd.example("feedback_loop"), noise="independent", form="full")
    assert_same_columns(full.diffusion, Matrix(vectors).T * sympy.diag(*map(sqrt, rates)))


def test_the_papers_second_example():
    p1, p2, p3, p4, p5 = a * X(t), b * X(t) * Y(t), c * Y(t - tau3), d * X(t) ** 2, d * X(t - tau4) ** 2
    eq = sd.derive(sd.example("bistable"), noise="independent")
    assert eq.drift == Matrix([-p1 - p2 + 2 * p3 - p4, -p3 + p5])
    assert eq.covariance == Matrix([[p1 + p2 + 4 * p3 + p4, -2 * p3], [-2 * p3, p3 + p5]])
    assert_same_columns(eq.diffusion, [[sqrt(p1 + p2 + p4), 2 * sqrt(p3), 0], [0, -sqrt(p3), sqrt(p5)]])


@pytest.mark.parametrize(("form", "processes"), [("reduced", 4), ("full", 5), ("sqrt", 4)])
def test_a_completion_replays_the_process_of_its_start(form, processes):
    eq = sd.derive(sd.example("feedback_loop"), form=form)
    start, completion = eq.increments[-2:]
    assert completion == start.func(t - tau5)
    assert eq.diffusion[:, -2:] == Matrix([[0, sqrt(c * Y(t - tau5))], [-sqrt(c * Y(t)), 0]])
    assert len({increment.func for increment in eq.increments}) == processes


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("noise", ["correlated", "independent"])
def test_every_form_is_a_root_of_the_covariance(noise, form):
    model = build(
        *[
            "f: A + B -> C; k*A*B - C",
            "g: 2 C => 2 A + 2 B; C^2",
            "h: C => D; C",
            "i: D => 3 E; delay(D, 2)",
            "j: => F; k",
        ],
        species=dict.fromkeys("ABCDEF", 100),
        parameters={"k": 2},
        consuming={"h": "k/2"},
    )
    eq = sd.derive(model, noise, form)
    point = at_a_point(eq.covariance)
    diffusion, covariance = (np.array(m.xreplace(point), float) for m in (eq.diffusion, eq.covariance))
    np.testing.assert_allclose(diffusion @ diffusion.T, covariance, atol=1e-12)
    if form == "sqrt":
        np.testing.assert_allclose(diffusion[:, :6], diffusion[:, :6].T, atol=1e-12)


@pytest.mark.parametrize("noise", ["correlated", "independent"])
@pytest.mark.parametrize(
    ("source", "target"), [("reduced", "sqrt"), ("sqrt", "reduced"), ("sqrt", "full"), ("full", "sqrt")]
)
@pytest.mark.slow_but_every(3)
def test_mapped_wiener_processes_give_the_same_path(noise, source, target):
    """The compiled solver runs one form. Euler steps of the other form's matrices retrace its path."""
    model, h, steps = sd.example("feedback_loop").with_values({"tau4": 0.1, "tau5": 0.25}), 0.05, 12
    scheme = {"dt": h, "theta": 0, "noise": noise, "form": source}
    result = sd.simulate(model, 0, h * steps, steps + 1, paths=1, seed=2, history="constant", **scheme)
    one, other = sd.derive(model, noise, source), sd.derive(model, noise, target)
    reference = Reference(feedback_loop(0.1, 0.25), [900, 100], **scheme)
    fresh, before = normals(2, 1, steps, reference.normals)[..., 0], normals(2, 1, 5, 2, generator=1)[..., 0]
    if source == "full":
        # The solver numbers its processes direction by direction; the table goes reaction by reaction.
        order = [0, 1, 2] if noise == "correlated" else [0, 1, 3, 5, 4, 2]
        fresh[:, : len(order)] = fresh[:, order]

    path, extra = [{"X": 900.0, "Y": 100.0}], np.random.default_rng(1)

    def state(time):
        return path[max(round(time / h), 0)]

    def numeric(matrix, time):
        values = {name: model.value(name.name) for name in matrix.free_symbols - {t}} | {t: time}
        reads = {
            f(t - lag): state(time - values.get(lag, 0))[f.name] for f in (X, Y) for lag in (0, tau4, tau5)
        }
        return np.array(matrix.xreplace(reads).xreplace(values), float)

    for n in range(steps):
        z = list(fresh[n, : reference.fresh])
        if noise == "correlated":
            z += [
                fresh[n - 2, -2] if n >= 2 else before[n, 0],
                fresh[n, -1],
                fresh[n - 5, -1] if n >= 5 else before[n, 1],
            ]
        carry, fill = one.wiener_map(other, state, n * h)
        np.testing.assert_allclose(carry @ carry.T + fill @ fill.T, np.eye(len(fill)), atol=1e-9)
        mapped = carry @ z + fill @ extra.normal(size=len(fill))
        change = numeric(other.drift, n * h)[:, 0] * h + numeric(other.diffusion, n * h) @ mapped * np.sqrt(h)
        path.append({name: path[-1][name] + step for name, step in zip("XY", change, strict=True)})
    np.testing.assert_allclose([[p["X"], p["Y"]] for p in path], result.mean, rtol=0, atol=1e-4)


def test_a_wiener_map_between_different_models_is_refused():
    with pytest.raises(sd.ModelError, match="two forms of one model"):
        sd.derive(sd.example("hes1")).wiener_map(sd.derive(sd.example("bistable")), {})


def test_text_shows_the_table_and_the_replay():
    text = str(sd.derive(sd.example("closed_loop")))
    assert "forward   completion  B +1        k1*A(t - tau)" in text
    assert "- sqrt(k1*A(t)) dW2(t)" in text
    assert "+ sqrt(k1*A(t - tau)) dW2(t - tau)" in text


def test_awkward_ids_stay_symbols_in_text_and_latex():
    model = build(
        "R_1: S + I => 2 I; beta*S*I/N + lambda*t*time + E*_k__cat*gamma",
        species={"S": 1, "I": 1, "E": 1},
        parameters=dict.fromkeys(["beta", "N", "lambda", "t", "_k__cat", "gamma"], 1),
    )
    eq = sd.derive(model)
    assert {str(one) for one in eq.drift.free_symbols} == {
        "beta",
        "N",
        "lambda",
        "t",
        "t'",
        "_k__cat",
        "gamma",
        "E",
    }
    assert r"\mathrm{\_k\_\_cat}" in eq.latex()
    for line in eq.latex().splitlines()[1:-1]:
        assert (
            mathtext.MathTextParser("path")
            .parse(f"${line.replace('&', '').removesuffix('[2ex]').removesuffix(chr(92) * 2)}$")
            .width
            > 0
        )


def test_equations_can_be_pickled():
    eq = sd.derive(sd.example("hes1"), "independent", "full")
    assert str(pickle.loads(pickle.dumps(eq))) == str(eq)


def test_a_comparison_with_nan_is_false():
    model = build(
        "R: => X; piecewise(X, X < p, 7)", species={"X": 1}, parameters={"p": None}, rules={"p": "NaN"}
    )
    assert list(sd.derive(model).drift) == [7]
