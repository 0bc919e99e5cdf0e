"""Many pending completions with a random delay: the draws, and the heap that keeps them in order."""

from bisect import insort
from functools import cache

import numpy as np
import pytest
from builder import build
from checks import assert_moments
from scipy import stats

import sbml_sdde as sd
from sbml_sdde.codegen.formulas import CONSTANTS
from sbml_sdde.codegen.function import Buffer, Scalar
from sbml_sdde.codegen.machine import Compiled, entry_point
from sbml_sdde.codegen.state import FIELDS, Layout
from sbml_sdde.codegen.values import INT, REAL
from sbml_sdde.network import delays
from sbml_sdde.solvers.jump.core.draws import STOCK_FIELDS, delay_row, draw_delay
from sbml_sdde.solvers.jump.core.path_code import PathCode
from sbml_sdde.solvers.jump.core.program import JumpProgram
from sbml_sdde.solvers.jump.core.quickheap import QuickHeap
from sbml_sdde.solvers.jump.core.rings import CAPACITY, ENTRIES, HEAD, RINGS, ring_of

COUNT, OUT = Scalar(INT), Buffer(REAL)
GENERATOR, ROW, STOCK = Buffer(INT), Buffer(REAL), Buffer(REAL)
TIMES, PLACES = Buffer(REAL), Buffer(INT)
PUSH, POP = -2, -1


@cache
def drawing():
    f = entry_point()
    with f.range(0, f[COUNT]) as index:
        f[OUT][index] = draw_delay(f, f[GENERATOR], f[ROW], f[STOCK])
    f.finish()
    return Compiled(f)


@pytest.mark.parametrize(
    ("delay", "known"),
    [
        (delays.Gamma(4, 0.5), stats.gamma(4, scale=0.5)),
        (delays.Gamma(1, 3), stats.expon(scale=3)),
        (delays.Gamma(0.2, 3), stats.gamma(0.2, scale=3)),
        (delays.Gamma(5000, 1e-3), stats.gamma(5000, scale=1e-3)),
        (delays.Uniform(1, 3), stats.uniform(1, 2)),
        (delays.Normal(1, 2), stats.truncnorm(-0.5, np.inf, 1, 2)),
        (delays.LogNormal(-1, 2), stats.lognorm(2, scale=np.exp(-1))),
        (delays.Weibull(0.7, 2), stats.weibull_min(0.7, scale=2)),
    ],
    ids=lambda one: one if isinstance(one, str) else type(one).__name__,
)
def test_drawn_delays_are_independent_and_have_their_distribution(delay, known):
    count = 400_000
    drawn, row = np.empty(count), np.array(delay_row(delay), float)
    generator, stock = np.array([0x1234567887654321, 0x0FEDCBA98765]), np.zeros(STOCK_FIELDS)
    drawing()({COUNT: count, OUT: drawn, GENERATOR: generator, ROW: row, STOCK: stock})
    shares = known.cdf(drawn)
    assert stats.kstest(shares, "uniform").pvalue > 1e-3
    for tail in (shares < 1e-4, shares > 1 - 1e-4):
        assert stats.binomtest(tail.sum(), count, 1e-4).pvalue > 1e-3
    for lag in (1, 2, 16):
        assert abs(np.corrcoef(shares[lag:], shares[:-lag])[0, 1]) < 4 / np.sqrt(count)


@cache
def heap_code():
    """Pushes, pops or removes as `PLACES` says. `OUT` gets each time that leaves the heap."""
    f, layout = entry_point(), Layout()
    path = PathCode(f, JumpProgram((), 0, (), 1, True, (), (), (), (), ()), layout, {}, None)
    queue = f.constant(0, INT)
    heap, ring = QuickHeap(path, queue), ring_of(path, queue)
    with f.range(0, f[COUNT]) as index, f.either((place := f[PLACES][index]).equals(PUSH)) as (pushes, takes):
        with pushes:
            heap.push(f[TIMES][index])
        with takes:
            with f.either(place.equals(POP)) as (pops, removes):
                with pops:
                    f[OUT][index] = heap[ring[HEAD]]
                with removes:
                    f[OUT][index] = heap[ring[HEAD] + place]
                    heap.bring_to_head(place)
            heap.pop()
    f.finish()
    return Compiled(f), layout


ARRIVALS = {
    "in any order": lambda rng, n: rng.normal(size=n),
    "later and later": lambda rng, n: np.arange(n) / 500 + rng.gamma(2, size=n),
    "sorted": lambda rng, n: np.arange(n) - n / 2,
    "reversed": lambda rng, n: -np.arange(n, dtype=float),
    "few values": lambda rng, n: rng.integers(-1, 3, n) * -1.0,
    "neighbouring doubles": lambda rng, n: 1 + rng.integers(0, 4, n) * 2.0**-52,
    "a long tail": lambda rng, n: rng.lognormal(0, 8, n),
}


@pytest.mark.parametrize("size", [12, 3000])
@pytest.mark.parametrize("arrivals", ARRIVALS)
def test_the_heap_gives_its_times_in_order_and_loses_none(arrivals, size):
    rng, count = np.random.default_rng(1), 30_000
    places, held = np.empty(count, np.int64), 0
    for index, (chance, removes) in enumerate(rng.random((count, 2))):
        pushes = not held or chance < (0.8 if index // (2 * size) % 2 == 0 else 0.2)
        places[index] = PUSH if pushes else rng.integers(held) if removes < 0.3 else POP
        held += 1 if pushes else -1
    (code, layout), times, out = heap_code(), ARRIVALS[arrivals](rng, count), np.empty(count)
    fields = np.zeros(layout.size)
    layout.part(fields, RINGS)[CAPACITY] = 4096
    memory = {FIELDS: fields, ENTRIES: np.empty(4096), CONSTANTS: np.empty(0)}
    code({COUNT: count, PLACES: places, TIMES: times, OUT: out, **memory})
    expected = []
    for place, time, taken in zip(places, times, out, strict=True):
        if place == PUSH:
            insort(expected, time)
        elif place == POP:
            assert taken == expected.pop(0)
        else:
            expected.remove(taken)


def test_what_has_completed_is_poisson():
    model = build("R: => X; 3000", species={"X": 0}, consuming={"R": sd.Exponential(1)})
    times = np.array([1, 2, 3])
    mean = 3000 * (times - 1 + np.exp(-times))
    assert_moments(
        sd.simulate(model, 0, 3, 4, method="exact", paths=400, seed=1)["X"][:, 1:], mean, np.sqrt(mean)
    )
