"""The compiled kernel gives the paths of the plain stepper on the same normals."""

import numpy as np
import pytest
from builder import build
from checks import at_zero
from kernels import normals
from reference_stepper import Channel, Reference, feedback_loop

import sbml_sdde as sd
from sbml_sdde.solvers.sdde.kernel import block_code
from sbml_sdde.solvers.sdde.kernel.loop import compile_kernel

pytestmark = pytest.mark.filterwarnings("ignore:Too few molecules")
PATHS = 3
every_form = pytest.mark.parametrize("form", ["reduced", "full", "sqrt"])
both_noises = pytest.mark.parametrize("noise", ["correlated", "independent"])


@pytest.fixture(autouse=True, scope="module", params=[10**9, 0], ids=["unrolled", "rolled"])
def _both_ways_to_write_a_kernel(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block_code, "UNROLLED_UP_TO", request.param)
        compile_kernel.cache_clear()
        yield
    compile_kernel.cache_clear()


def assert_same_paths(model, channels, *, steps, history="empty", size=1.0, atol=1e-4, **scheme):
    """Returns how many steps were limited. The kernel's noise has single precision, hence `atol`."""
    end = steps * scheme["dt"]
    result = sd.simulate(
        model, 0, end, steps + 1, paths=PATHS, seed=5, history=history, system_size=size, **scheme
    )
    reference = Reference(channels, [model.value(name) for name in model.species], size=size, **scheme)
    z = normals(5, PATHS, steps, reference.normals)
    past = normals(5, PATHS, steps, len(reference.delayed), generator=1)
    limited = 0
    for path in range(PATHS):
        expected = reference.run(z[:, :, path], past[:, :, path] if history == "constant" else None)
        np.testing.assert_allclose(result.paths.to_dataarray()[:, path].T, expected, rtol=0, atol=atol)
        limited += reference.limited
    return limited


@every_form
@both_noises
@pytest.mark.parametrize("theta", [0, 1 / 7, 0.5, 1])
@pytest.mark.slow_but_every(5)
def test_feedback_loop(form, noise, theta):
    scheme = {"dt": 0.05, "theta": theta, "noise": noise, "form": form}
    assert_same_paths(sd.example("feedback_loop"), feedback_loop(), steps=150, history="constant", **scheme)


@both_noises
@pytest.mark.parametrize("history", ["empty", "constant"])
@pytest.mark.parametrize("delays", [(0.33, 2**0.5), (0.01, 0.02), (0.05, 0.07), (0.2, 50)])
def test_delays_off_the_grid_below_the_step_and_past_the_end(noise, history, delays):
    model = sd.example("feedback_loop").with_values(dict(zip(("tau4", "tau5"), delays, strict=True)))
    scheme = {"dt": 0.05, "theta": 0.5, "noise": noise, "form": "reduced"}
    assert_same_paths(model, feedback_loop(*delays), steps=80, history=history, size=3.0, **scheme)


@every_form
@both_noises
@pytest.mark.parametrize("delay", [0.03, 0.37])
@at_zero
@pytest.mark.slow_but_every(5)
def test_at_zero(form, noise, delay):
    model = build(
        *["in: => A; 30", "pair: 2 A => B; 12", "bind: A + B => C; 25", "free: C => 2 B; 9", "out: C => ; 4"],
        species={"A": 20, "B": 3, "C": 0},
        consuming={"bind": delay},
        delayed={"free": delay},
    )
    channels = [
        Channel(lambda *_: 30, (1, 0, 0)),
        Channel(lambda *_: 12, (-2, 1, 0)),
        Channel(lambda *_: 25, (-1, -1, 0), (0, 0, 1), delay, consuming=True),
        Channel(lambda *_: 9, (0, 0, 0), (0, 2, -1), delay),
        Channel(lambda *_: 4, (0, 0, -1)),
    ]
    limited = assert_same_paths(model, channels, steps=200, dt=0.05, theta=0.5, noise=noise, form=form)
    assert limited > 100


@every_form
def test_three_coupled_species_with_a_conservation_law(form):
    model = build(
        "f: A => B; A", "g: B => C; 2*B", "h: C => A; 0.001*C^2", species={"A": 900, "B": 500, "C": 700}
    )
    channels = [
        Channel(lambda x, *_: x[0], (-1, 1, 0)),
        Channel(lambda x, *_: 2 * x[1], (0, -1, 1)),
        Channel(lambda x, *_: 0.001 * x[2] ** 2, (1, 0, -1)),
    ]
    assert_same_paths(model, channels, steps=60, dt=0.05, theta=0.5, noise="correlated", form=form)


@pytest.mark.parametrize(
    ("lag", "function"),
    [
        ("0.73", lambda x, t: 0.73),
        ("0.01", lambda x, t: 0.01),
        ("time/3", lambda x, t: t / 3),
        ("X/400", lambda x, t: x[0] / 400),
    ],
)
@pytest.mark.slow_but_every(3)
def test_rates_that_read_time_and_the_past(lag, function):
    model = build(
        f"make: => X; 900*(2 + sin(time))/(1 + (delay(X, {lag})/300)^2.5)",
        "lose: X => ; X",
        species={"X": 200},
    )
    channels = [
        Channel(
            lambda x, t, past: 900 * (2 + np.sin(t)) / (1 + (past(function(x, t))[0] / 300) ** 2.5), (1,)
        ),
        Channel(lambda x, *_: x[0], (-1,)),
    ]
    assert_same_paths(model, channels, steps=100, dt=0.05, theta=0.5, noise="correlated", form="reduced")


@every_form
@both_noises
@at_zero
@pytest.mark.slow_but_every(5)
def test_a_ring_of_like_reactions(form, noise):
    size, unit = 9, np.eye(9)
    reactions = [f"R{i}: X{i} => X{(i + 1) % size}; {i + 1}*X{i} + 2" for i in range(size)]
    reactions += ["pair: X0 + X4 => 2 X7; X0*X4/9"]
    species = {f"X{i}": 3 * i for i in range(size)}
    model = build(*reactions, species=species, consuming={"R2": 0.07}, delayed={"pair": 0.3})
    channels = [
        Channel(lambda x, *_, i=i: (i + 1) * x[i] + 2, unit[(i + 1) % size] - unit[i]) for i in range(size)
    ]
    channels[2] = Channel(channels[2].rate, -unit[2], unit[3], 0.07, consuming=True)
    channels += [Channel(lambda x, *_: x[0] * x[4] / 9, 0 * unit[0], 2 * unit[7] - unit[0] - unit[4], 0.3)]
    assert assert_same_paths(model, channels, steps=120, dt=0.01, theta=0.5, noise=noise, form=form) > 10


def test_shared_parts_rules_and_powers_of_like_rates():
    shared = "(X0 + 2*X1 + 3*X2 + X0*X1/500)"
    reactions = [
        f"R{i}: => X{i}; {200 + i} * pool / (1 + (X{i} / {90 + i})^{2.5 + i}) + load/9" for i in range(3)
    ]
    rules = {"load": shared, "pool": "exp(-load / 900) * (1 + load / (load + 50)) + time"}
    model = build(
        *reactions,
        species=dict.fromkeys(["X0", "X1", "X2"], 60),
        parameters={"load": 0, "pool": 0},
        rules=rules,
    )

    def rate(x, time, i):
        load = x[0] + 2 * x[1] + 3 * x[2] + x[0] * x[1] / 500
        pool = np.exp(-load / 900) * (1 + load / (load + 50)) + time
        return (200 + i) * pool / (1 + (x[i] / (90 + i)) ** (2.5 + i)) + load / 9

    channels = [Channel(lambda x, time, _, i=i: rate(x, time, i), np.eye(3)[i]) for i in range(3)]
    assert_same_paths(model, channels, steps=50, dt=0.01, theta=0.5, noise="correlated", form="reduced")
