"""The prior of all unknowns, as a density on the unit cube of their bounds."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from ...distributions.entry import DELAYS
from ...distributions.text import from_text
from ...network.numeric import Floats
from ...support.errors import ModelError, require_choice, require_number
from ..optimise.bounds import Bounds
from ..optimise.objective import Expansion, Misfit, Objective
from ..optimise.priors import Prior

_STEP = 1e-4
"""The step of the differences that give a prior's slope and curvature, as a share of its range."""


class JointPrior:
    """The unknowns are independent. One without a prior is uniform along its axis."""

    def __init__(self, bounds: Bounds, priors: Mapping[str, Prior]) -> None:
        self.bounds = bounds
        self.by_axis = {axis: priors[name] for axis, name in enumerate(bounds.names) if name in priors}
        ends = {bounds.names[axis]: one.support for axis, one in self.by_axis.items()}
        self.low, self.high = (
            np.where(
                [name in ends for name in bounds.names],
                bounds.vector_of({n: one[side] for n, one in ends.items()}),
                side,
            )
            for side in (0, 1)
        )
        """The corners of the box outside which the density is zero."""
        for name in np.array(bounds.names)[self.low >= self.high][:1]:
            raise ModelError(f"The prior of '{name}' gives the bounds of the fit no chance. Change either.")

    def contains(self, vectors: Floats) -> Any:
        return ((self.low < vectors) & (vectors < self.high)).all(axis=-1)

    def by_unknown(self, vectors: Floats) -> Floats:
        """Each axis's term of the deviance: minus twice the log density, up to a constant."""
        terms = np.zeros(vectors.shape)
        if self.by_axis:
            values, stretch = self.bounds.numbers(vectors), self.bounds.stretch(vectors)
            for axis, prior in self.by_axis.items():
                terms[..., axis] = -2 * (
                    prior.log_density_of_value(values[..., axis]) + np.log(stretch[..., axis])
                )
        return terms

    def deviance(self, vectors: Floats) -> Any:
        return self.by_unknown(vectors).sum(axis=-1)

    def inside(self, vectors: Floats) -> Floats:
        """The nearest vectors that are well within the box."""
        margin = 2 * _STEP * (self.high - self.low)
        return np.asarray(vectors.clip(self.low + margin, self.high - margin))

    def in_words(self, axis: int) -> str:
        flat = "log-uniform" if self.bounds.is_logarithmic[axis] else "uniform"
        return self.by_axis[axis].text if axis in self.by_axis else flat


class WithPrior(Objective):
    """A deviance with that of a prior added, for descents to the modes of a posterior.

    Outside the prior's box it rises steeply, so that a descent finds its way in.
    """

    def __init__(self, likelihood: Objective, prior: JointPrior, *, has_walls: bool = True) -> None:
        """Without walls, the curvature at the box's edge is that within it."""
        self.bounds, self._likelihood, self._prior, self._has_walls = (
            likelihood.bounds,
            likelihood,
            prior,
            has_walls,
        )
        self._widths = prior.high - prior.low

    def misfit(self, vector: Floats) -> Misfit:
        own, inside = self._likelihood.misfit(vector), self._prior.inside(vector)
        beyond = ((vector - inside) / (10 * _STEP * self._widths)) ** 2
        return Misfit(own.deviance + self._prior.deviance(inside) + beyond.sum(), own)

    def expansion(self, vector: Floats, here: Misfit) -> Expansion:
        gradient, rows = self._likelihood.expansion(vector, here.details)
        inside, steps = self._prior.inside(vector), _STEP * self._widths
        below, at, above = self._prior.by_unknown(np.array([inside - steps, inside, inside + steps])) / 2
        wall = self._has_walls * (vector != inside) / (10 * steps) ** 2
        slope = np.where(wall, wall * (vector - inside), (above - below) / (2 * steps))
        # The box itself counts as a curvature, so that no SD is taken for wider than that.
        curvature = ((above + below - 2 * at) / steps**2).clip(0) + wall + 1 / self._widths**2
        return Expansion(gradient + slope, np.vstack([rows, np.diag(np.sqrt(curvature))]))


def read_priors(priors: Any, bounds: Bounds) -> dict[str, Prior]:
    """The user's priors, cut to the bounds. Each is one of the package's distributions, or its text."""
    if priors is None:
        return {}
    if not hasattr(priors, "items"):
        raise ModelError(
            f'priors must map unknowns to distributions, such as {{"tau": sd.LogNormal(1, 0.5)}}, not {priors!r}.'
        )
    found = {}
    for name, given in priors.items():
        axis, where = (
            bounds.names.index(require_choice("A name in priors", name, bounds.names)),
            f"the prior of '{name}'",
        )
        distribution: Any = from_text(given, set(), where) if isinstance(given, str) else given
        family = next(
            (family for family, entry in DELAYS.items() if isinstance(distribution, entry.public)), None
        )
        if family is None:
            choices = ", ".join(f"sd.{entry.public.__name__}" for entry in DELAYS.values())
            raise ModelError(
                f"{given!r} cannot be {where}. Give one of {choices}; or its text, such as 'lognormal(1, 0.5)'."
            )
        *parameters, shift = (
            _number(f"The {key} of {where}", one) for key, one in asdict(distribution).items()
        )
        found[name] = Prior(name, family, parameters, (bounds.low[axis], bounds.high[axis]), shift=shift)
    return found


def _number(what: str, value: object) -> float:
    with suppress(ValueError):
        value = float(value) if isinstance(value, str) else value
    return require_number(what, value)
