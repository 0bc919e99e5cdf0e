"""The rightmost characteristic roots: estimates that are refined on the exact characteristic matrix."""

import numpy as np
from numpy.polynomial import chebyshev

from ...network.delays import DelayDistribution, Fixed
from ...network.numeric import Floats
from .response import Response
from .stages import Complexes

MOST_ROOTS = 20
_LARGEST_MATRIX, _NODES = 700, (6, 48)
_SCAN_WORK, _SCAN_POINTS = 3e8, (100, 40_000)
_NEWTON_STEPS, _PATIENCE, _FEW_NUMBERS = 60, 6, 10_000


def rightmost_roots(response: Response, *, only_first: bool = False) -> Complexes:
    """By falling real part, without the zeros that conservation laws bring."""
    estimates = np.linalg.eigvals(_generator(response)).astype(complex)
    estimates = estimates[np.abs(estimates).argsort()[len(response.equations.conserved) :]]
    delays = response.equations.delays
    if response.pools or any(slope.lag or delays[slope.process] != Fixed(0) for slope in response.slopes):
        upper = estimates[estimates.imag >= 0]
        with np.errstate(all="ignore"):
            seeds = [
                upper[np.argsort(-upper.real)[: 2 * MOST_ROOTS]],
                _dips(response),
                _beyond_poles(response),
            ]
            roots = _distinct(_refined(response, np.concatenate(seeds), only_first))
        roots = np.concatenate([roots, roots[roots.imag > 0].conj()])
    else:
        roots = estimates
    if _is_singular(response.matrix(np.zeros(1, complex))[0]):
        roots = np.append(roots[np.abs(roots) > 1e-14 * response.fastest], 0)
    roots = roots[np.lexsort((-roots.imag, np.abs(roots.imag), -roots.real))]
    most = 1 if only_first else MOST_ROOTS
    splits_a_pair = len(roots) > most and roots[most].imag < 0
    return np.asarray(roots[: most + splits_a_pair])


def _generator(response: Response) -> Floats:
    """A system without delays whose slow modes are the same. Each delayed signal is kept at Chebyshev nodes."""
    equations = response.equations
    reads = list(dict.fromkeys((slope.variable, slope.lag) for slope in response.slopes if slope.lag))
    delayed = sorted(
        {slope.process for slope in response.slopes if equations.delays[slope.process] != Fixed(0)}
    )
    lines = len(reads) + len(delayed) + len(equations.dwell_times)
    nodes = int(np.clip(_LARGEST_MATRIX / max(lines, 1), *_NODES))
    size = response.size + nodes * lines
    generator, unit, free = np.zeros((size, size)), np.eye(size), response.size

    def passed(signal: Floats, delay: DelayDistribution) -> Floats:
        nonlocal free
        slopes, weights = _delay_line(delay, nodes)
        line = np.vstack([signal, unit[free : free + nodes]])
        generator[free : free + nodes] = slopes @ line
        free += nodes
        return np.asarray(weights @ line)

    earlier = {(row, lag): passed(unit[row], Fixed(lag)) for row, lag in reads}
    starting = np.zeros((len(equations.delays), size))
    for slope in response.slopes:
        starting[slope.process] += slope.value * earlier.get(
            (slope.variable, slope.lag), unit[slope.variable]
        )
    ending = starting.copy()
    for index in delayed:
        ending[index] = passed(starting[index], equations.delays[index])
    _add_stages(response, generator[free:], np.array([starting, ending]), ending)
    generator[: response.size] = equations.now @ starting + equations.later @ ending
    return generator


def _add_stages(response: Response, rows: Floats, firings: Floats, ending: Floats) -> None:
    """Fills the generator's last `rows`, and the stages' completions. A line has the entries that would survive."""
    stages = [(resting, n) for resting in response.pools for n in range(len(resting.stays))]
    if not stages:
        return
    size, nodes, exits = rows.shape[1], len(rows) // len(stages), [one.pool.exits[n] for one, n in stages]
    own = np.eye(size)[-len(rows) :].reshape(len(stages), nodes, size)
    lines = [_delay_line(one.pool.delays[n], nodes, one.hazard) for one, n in stages]
    ending[exits] = firings[1, exits] = [
        weights[1:] @ line for (_, weights), line in zip(lines, own, strict=True)
    ]
    entries, at_once = (
        np.array([one.pool.entries[n] for one, n in stages]),
        [weights[0] for _, weights in lines],
    )
    entering = np.linalg.solve(
        np.eye(len(stages)) - entries[:, 1, exits] * at_once, np.tensordot(entries, firings)
    )
    ending[exits] += np.array(at_once)[:, None] * entering
    for place, (one, n) in enumerate(stages):
        surplus = np.tensordot(one.pool.removals, firings) - one.hazard * np.eye(size)[one.pool.row]
        passed = lines[place][0] @ np.vstack([entering[place], own[place]])
        rows[place * nodes : (place + 1) * nodes] = passed - one.entering[n] * surplus


def _delay_line(delay: DelayDistribution, nodes: int, hazard: float = 0) -> tuple[Floats, Floats]:
    """From a signal and its earlier values: the rates of change of those, and the mean over the delay distribution."""
    reach = float(delay.quantile(0.9999))
    fit = np.linalg.inv(chebyshev.chebvander(points := chebyshev.chebpts2(nodes + 1), nodes))
    slopes = -2 / reach * chebyshev.chebvander(points[1:], nodes - 1) @ chebyshev.chebder(fit)
    count = 1 if isinstance(delay, Fixed) else 2000
    ages = delay.quantile((np.arange(count) + 0.5) / count)
    return slopes, np.exp(-hazard * ages) @ chebyshev.chebvander(2 * ages / reach - 1, nodes) @ fit / len(
        ages
    )


def _dips(response: Response) -> Complexes:
    """A long delay has chains of roots at frequencies that no few nodes resolve. Each dents the determinant."""
    count = int(np.clip(_SCAN_WORK / response.size**3, *_SCAN_POINTS))
    step, top = 0.5 / max(response.lags), 1.5 * response.fastest
    coarse = np.geomspace(step, max(top, 2 * step), max(count // 200, 10))
    # If that range is too long, stretches of a few periods stand for it.
    stretches = np.r_[step * np.arange(count // 2), (coarse[:, None] + step * np.arange(100)).ravel()]
    rates = 1j * (step * np.arange(top / step + 3) if top < step * count else np.sort(stretches))
    moves = np.concatenate([_newton_steps(response, rates[part]) for part in response.chunks(rates)])
    targets = (rates - moves)[np.abs(moves.imag) < step]
    targets = targets[np.argsort(-targets.real)]
    _, firsts = np.unique(np.round(targets.imag / (4 * step)), return_index=True)
    return np.asarray(targets[np.sort(firsts)[: 3 * MOST_ROOTS]])


def _beyond_poles(response: Response) -> Complexes:
    """Modes that decay faster than a random delay's tail are lost where the nodes cut that off."""
    delays = response.equations.delays + response.equations.dwell_times
    rates = {1 / delay.mean for delay in delays if not isinstance(delay, Fixed)}
    grid = -np.geomspace(0.3, 30, 12)[:, None] + [0, 1j, 4j]
    return np.outer(sorted(rates)[:4], grid.ravel()).ravel().astype(complex)


def _newton_steps(response: Response, rates: Complexes) -> Complexes:
    """The determinant over its derivative."""
    shift = 1e-6 * np.minimum(1 / max(response.lags), np.abs(rates) + 1e-3 * response.fastest)
    around = [rates, rates + shift, rates - shift]
    # For a few rates, a call costs more than its numbers.
    is_few = len(rates) * response.size**2 < _FEW_NUMBERS
    matrices, above, below = (
        np.split(response.matrix(np.concatenate(around)), 3) if is_few else map(response.matrix, around)
    )
    slopes = (above - below) / (2 * shift[:, None, None])
    usable = np.asarray(np.isfinite(matrices + slopes).all(axis=(1, 2)))
    steps = np.where(usable, 0j, np.nan)
    usable[usable] = np.linalg.slogdet(matrices[usable])[0] != 0
    steps[usable] = 1 / np.linalg.solve(matrices[usable], slopes[usable]).trace(axis1=1, axis2=2)
    return steps


def _refined(response: Response, rates: Complexes, only_first: bool) -> Complexes:
    """The roots to which Newton's method converges from these `rates`."""
    found: list[complex] = []
    for step in range(_NEWTON_STEPS):
        if only_first and found and step >= _PATIENCE:
            rates = rates[rates.real > max(root.real for root in found)]
        if not len(rates):
            break
        steps = np.concatenate([_newton_steps(response, rates[part]) for part in response.chunks(rates)])
        rates, done = rates - steps, np.abs(steps) <= 1e-10 * np.abs(rates)
        found += list(rates[done])
        rates = rates[~done & np.isfinite(rates)]
    return np.array(found, complex)


def _distinct(roots: Complexes) -> Complexes:
    """One of each, from the upper half-plane."""
    kept: list[complex] = []
    for root in roots:
        upper = complex(root.real, abs(root.imag) if abs(root.imag) > 1e-8 * abs(root) else 0)
        if all(abs(upper - other) > 1e-7 * abs(upper) for other in kept):
            kept.append(upper)
    return np.array(kept, complex)


def _is_singular(matrix: Complexes) -> bool:
    for axis in (1, 0):
        matrix = matrix / np.abs(matrix).max(axis=axis, keepdims=True).clip(1e-300)
    return bool(np.linalg.svd(matrix, compute_uv=False)[-1] < 1e-12)
