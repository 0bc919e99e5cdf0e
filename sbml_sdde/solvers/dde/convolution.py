"""Random delays as tables. The rate of completion is the convolution of the firings with the delay's density.

A table holds the survival function as a polynomial on each of some *panels* of age. `completions` integrates it.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from ...network.delays import NEGLIGIBLE, DelayDistribution, Fixed
from ...network.numeric import Floats
from .dense_output import COEFFICIENTS, INVERSE_LENGTH, PIECE_END, PIECE_START
from .history import NODES, POLYNOMIAL_DEGREE, fitted_pieces, level_piece

END_AGE, INVERSE_WIDTH, DENSITY_JUMP, DENSITY_SLOPE = range(4)
"""The columns of `Convolution.panels`.

`DENSITY_JUMP` is the rise of the density at the panel's end. From `DENSITY_SLOPE` on come the coefficients of the
density's derivative, in rising powers of (age - end) / width.
"""
PANEL_WIDTH = DENSITY_SLOPE + POLYNOMIAL_DEGREE - 1
_RESOLUTION = 1e-7
"""The shortest lag in a table, as a share of the run. Differences over less time would be mostly rounding."""
_TOLERANCE = 2e-8
"""How far the polynomials may stray from the survival function, as a share of the binomial SD at that age."""
_FIRST_SHARES = special.ndtr([-4.5, -3.2, -2, -0.9, 0.2, 1.3, 2.4, 3.6, 4.8])
"""The shares of completed firings at which the panels end, before any is split."""
_POWERS = np.arange(POLYNOMIAL_DEGREE + 1)
_SLOPE_AT_START = _POWERS * (-1.0) ** (_POWERS - 1)


@dataclass(frozen=True, eq=False)
class Convolution:
    """A delay's distribution as a table, for a run of length `span`. With a single edge, it is a sharp dwell time."""

    delay: DelayDistribution
    span: float
    edges: Floats
    """The ages at which the panels meet, with both ends."""
    is_stage: bool
    is_whole: bool = True
    """Whether every firing completes by the last edge. The negligible share beyond is then spread over the table."""

    @property
    def _shortest(self) -> float:
        return _RESOLUTION * self.span

    @cached_property
    def _survival(self) -> Floats:
        """The survival function between the edges, as the pieces of a history."""
        starts, ends = self.edges[:-1], self.edges[1:]
        values = self.delay.survival(_nodes(starts, ends))
        if len(values):
            first, last = values[0, -1], values[-1, 0]
            top, bottom = 1 - self._promptly, 0 if self.is_whole else last
            values = bottom + (values - last) * ((top - bottom) / (first - last) if first > last else 0)
        # A polynomial would swing about a singularity that even the shortest panel does not resolve.
        straight = values[:, :1] + (values[:, :1] - values[:, -1:]) * NODES
        is_unresolved = ends - starts < 2 * self._shortest
        return fitted_pieces(starts, ends, np.where(is_unresolved[:, None], straight, values))[0]

    @cached_property
    def _promptly(self) -> float:
        return float(1 - self.delay.survival(self._shortest)) if self.edges[0] == self._shortest else 0.0

    @property
    def at_once(self) -> float:
        """The share of firings that complete too soon to be resolved, and so count as immediate.

        A dwell time has a first short panel instead, because in a chain of stages that would be an algebraic loop.
        """
        return 0.0 if self.is_stage else self._promptly

    @property
    def ends(self) -> set[float]:
        """The lags at which the density may set in or end abruptly, so that discontinuities propagate through them."""
        return {self.edges.item(0), self.edges.item(-1)} - {self._shortest}

    @cached_property
    def panels(self) -> Floats:
        """The table for compiled code. Its first row only says at which age the panels begin."""
        pieces = self._survival
        if self.is_stage and self._promptly:
            ramp = level_piece(0, self.edges[0], 1 - self._promptly)
            ramp[0, COEFFICIENTS + 1] = -self._promptly
            pieces = np.vstack([ramp, pieces])
        inverse, terms = pieces[:, INVERSE_LENGTH], pieces[:, COEFFICIENTS:]
        panels = np.zeros((len(pieces) + 1, PANEL_WIDTH))
        panels[0, END_AGE] = pieces[0, PIECE_START] if len(pieces) else self.edges[0]
        panels[1:, END_AGE], panels[1:, INVERSE_WIDTH] = pieces[:, PIECE_END], inverse
        panels[1:, DENSITY_JUMP] = terms[:, 1] * inverse
        panels[:-1, DENSITY_JUMP] -= terms @ _SLOPE_AT_START * inverse
        panels[1:, DENSITY_SLOPE:] = terms[:, 2:] * (_POWERS * (_POWERS - 1))[2:] * -(inverse**2)[:, None]
        return panels

    def history(self, origin: float, rate: float) -> Floats:
        """The pieces of the rate of completion after `origin`, if the channel always fired at `rate` before."""
        first, last = self.edges[[0, -1]]
        pieces = np.vstack(
            [level_piece(0, first, 1 - self._promptly), self._survival, level_piece(last, last, 0)]
        )
        pieces[:, :INVERSE_LENGTH] += origin
        pieces[:, COEFFICIENTS:] *= rate
        return pieces

    def of_similar(self, delay: DelayDistribution) -> "Convolution":
        """The table of a slightly different delay. It has as many panels, so its errors are nearly the same."""
        return replace(
            self, delay=delay, edges=np.interp(self.edges, self.edges[[0, -1]], _ends(delay, self.span))
        )

    def with_shorter_tail(self) -> "Convolution":
        """A table that ends where a hundred times as much is left out, which is still next to nothing."""
        if not self.edges[0] < (last := float(self.delay.quantile(1 - 100 * NEGLIGIBLE))) < self.edges[-1]:
            return self
        return replace(self, edges=np.append(self.edges[self.edges < last], last), is_whole=False)


def is_spread(delay: DelayDistribution, span: float) -> bool:
    """Whether a delay varies enough to be tabulated in a run of length `span`. If not, it is *sharp*: its mean."""
    return not isinstance(delay, Fixed) and delay.reach - delay.quantile(NEGLIGIBLE) > 10 * _RESOLUTION * span


@lru_cache(maxsize=64)
def convolution(delay: DelayDistribution, span: float, *, is_stage: bool) -> Convolution:
    """The table of a delay that is spread, or of any dwell time."""
    if is_stage and not is_spread(delay, span):
        return Convolution(delay, span, np.array([delay.mean]), is_stage=True)
    (first, last), shortest = _ends(delay, span), _RESOLUTION * span
    drop = 1 - float(delay.survival(last))
    origin, *inner = delay.quantile(np.append(0, drop * _FIRST_SHARES)).tolist()
    edges = [first]
    for age in inner:
        edges += [age] * (edges[-1] + shortest < age < last - shortest)
    edges.append(last)
    starts, ends = np.array(edges[:-1]), np.array(edges[1:])
    while len(starts):
        values = delay.survival(_nodes(starts, ends))
        allowed = _TOLERANCE * np.sqrt(abs(values * (1 - values) * drop).max(axis=1)) + 1e-14
        strays = (fitted_pieces(starts, ends, values)[1] > allowed) & (ends - starts >= 2 * shortest)
        # The density may be infinite at its origin, so the panels shrink towards there.
        starts, ends = starts[strays], ends[strays]
        middles = origin + np.sqrt(np.maximum(starts - origin, shortest / 2) * (ends - origin))
        edges += middles.tolist()
        starts, ends = np.append(starts, middles), np.append(middles, ends)
    return Convolution(delay, span, np.array(sorted(edges)), is_stage, is_whole=last < span)


def _ends(delay: DelayDistribution, span: float) -> tuple[float, float]:
    """The ages between which a table has all firings that matter in a run of length `span`."""
    first = max(delay.onset(span), _RESOLUTION * span)
    return first, max(min(delay.reach, span), first + _RESOLUTION * span)


def _nodes(starts: Floats, ends: Floats) -> Floats:
    """The ages at which polynomials are fitted, by panel and node."""
    return np.asarray(ends[:, None] + (ends - starts)[:, None] * NODES)
