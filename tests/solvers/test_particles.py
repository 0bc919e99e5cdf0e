"""Copies of a path keep all that it had under way, and then part from each other."""

import numpy as np
import pytest
from checks import assert_moments, assert_share, bound
from resumed_cases import CASES, TIMES, pipeline

import sbml_sdde as sd
from sbml_sdde.running.methods import find_method
from sbml_sdde.running.options import pose_problem
from sbml_sdde.running.threads import OneTask
from sbml_sdde.running.variation import prepare_sampler

KERNELS = {"exact": {}, "hybrid": {}, "sdde": {}, "sdde, implicit": {"scheme": "implicit"}}
STOPS = TIMES[[1, 3, 4, 7, 12]]
PAIRS = 256


def sampler_of(model, kernel, **options):
    method, problem = (
        find_method(kernel.split(",")[0]),
        pose_problem(model, 0, STOPS, seed=1, paths=PAIRS, **options),
    )
    return prepare_sampler(method, problem, method.options_from(KERNELS[kernel]), OneTask(), None)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_but_every(13)
def test_copies_have_the_law_of_unbroken_paths_and_go_their_own_ways(name, kernel):
    sampler, random = sampler_of(CASES[name].model, kernel, **CASES[name].options), np.random.default_rng(1)
    particles, parents, seen = sampler.particles(0), np.arange(PAIRS), []
    for time in STOPS:
        seen.append(particles.advance(time, parents, random).values[:, 0])
        # One of each two copies is doubled again, so the pairs stay independent of each other.
        parents = np.arange(PAIRS).repeat(2) if len(seen) == 1 else np.arange(1, 2 * PAIRS, 2).repeat(2)
    first, second = np.array(seen[1:])[:, :, ::2], np.array(seen[1:])[:, :, 1::2]
    unbroken = sampler.sample(10**6, 4 * PAIRS).values[:, 1:].transpose(1, 0, 2)
    varies = (unbroken.std(axis=2) > 0.5) & (second.std(axis=2) > 0.5)
    assert_moments(
        second[varies].T,
        unbroken[varies].mean(axis=1),
        unbroken[varies].std(axis=1),
        reference_paths=4 * PAIRS,
    )
    assert (first != second).any(axis=1).mean() > 0.75


@pytest.mark.parametrize("kernel", KERNELS)
def test_copies_share_what_is_under_way_and_nothing_else(kernel):
    """Within the delay, B gains only what was under way, and A what each copy draws for itself."""
    model = sd.load("species A = 0, B = 0; => A; 400; R: => B; 400").with_delay("R", 3, consuming=False)
    particles, random = sampler_of(model, kernel).particles(0), np.random.default_rng(1)
    before = particles.advance(3, np.arange(PAIRS), random).values[:, 0].repeat(2, axis=1)
    a, b = (particles.advance(4, np.arange(PAIRS).repeat(2), random).values[:, 0] - before).reshape(
        2, PAIRS, 2
    )
    assert abs(np.corrcoef(a.T)[0, 1]) < bound(1) / np.sqrt(PAIRS)
    assert_moments(a.ravel(), 400, 20)
    if kernel == "exact":
        np.testing.assert_array_equal(b[:, 0], b[:, 1])


def test_copies_draw_their_own_random_delays():
    """Delays are drawn ahead, sixteen at a time. Copies that kept those would all complete together."""
    model = sd.load("species A = 0, B = 0; R: A => B; 1e6 * A; at time > 0.5: A = 1; at time > 2: A = 1")
    particles = sampler_of(model.with_delay("R", sd.Uniform(0, 1), consuming=True), "exact").particles(0)
    particles.advance(1.9, np.arange(1), random := np.random.default_rng(1))
    assert_share(
        particles.advance(2.5, np.zeros(1000, int), random).values[1, 0] == 2, 0.5, reference_paths=10**9
    )


def test_paths_that_are_each_a_problem_of_their_own_are_copied_too():
    model = pipeline(sd.Gamma("n", 1), parameters={"n": 3}).with_variation({"n": sd.Uniform(2, 6)})
    sampler, random = sampler_of(model, "sdde", select=["n", "B"]), np.random.default_rng(1)
    particles = sampler.particles(0)
    shapes = particles.advance(1, np.arange(6), random).values[0, 0]
    for time, parents in ((3, [1, 1, 1, 4, 5, 5]), (4, [0, 2, 2, 4, 5])):
        shapes, (found, amounts) = (
            shapes[parents],
            particles.advance(time, np.array(parents), random).values[:, 0],
        )
        np.testing.assert_array_equal(found, shapes)
        assert len(set(amounts)) == len(parents)
