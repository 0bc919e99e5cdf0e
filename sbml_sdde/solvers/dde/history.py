"""The rate of the completions from before the start, as polynomial pieces that compiled code reads."""

import math

import numpy as np

from ...dynamics.pending import PendingCompletions
from ...network.numeric import Floats
from .dense_output import COEFFICIENTS, DEGREE, INVERSE_LENGTH, PIECE_END, PIECE_START

POLYNOMIAL_DEGREE = 8
PIECE_WIDTH = COEFFICIENTS + POLYNOMIAL_DEGREE + 1
NODES = (np.cos(np.pi * np.arange(2 * POLYNOMIAL_DEGREE + 1) / (2 * POLYNOMIAL_DEGREE)) - 1) / 2
"""Chebyshev points from 0 down to -1. A piece is fitted at every other one, and the rest check the fit."""
_FIT = np.linalg.inv(np.vander(NODES[::2], increasing=True)).T
_CHECK = np.vander(NODES[1::2], POLYNOMIAL_DEGREE + 1, increasing=True).T
_HALVINGS = 46
"""The finest piece is about 2 to the minus this power of the history. A misfit that remains then is a jump."""
_MOST_OPEN = 4096
"""If more pieces than this misfit at once, halving stops, because it would only follow rounding errors."""


def fitted_pieces(starts: Floats, ends: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The pieces through `values`, which are by piece and by `NODES`; and how far each piece misses its values."""
    pieces = np.empty((len(ends), PIECE_WIDTH))
    pieces[:, PIECE_START], pieces[:, PIECE_END], pieces[:, DEGREE] = starts, ends, POLYNOMIAL_DEGREE
    pieces[:, INVERSE_LENGTH] = 1 / np.maximum(ends - starts, 1e-300)
    # Without the straight line between the ends, which is added exactly, the fit has far less to round.
    first, slope = values[:, :1], values[:, :1] - values[:, -1:]
    terms = (values[:, ::2] - first - slope * NODES[::2]) @ _FIT
    terms[:, :1], terms[:, 1:2] = first, terms[:, 1:2] + slope
    pieces[:, COEFFICIENTS:] = terms
    return pieces, abs(terms @ _CHECK - values[:, 1::2]).max(axis=1, initial=0)


def level_piece(start: float, end: float, value: float) -> Floats:
    """An array of one piece that has a constant value."""
    piece = np.zeros((1, PIECE_WIDTH))
    piece[0, : COEFFICIENTS + 1] = start, end, 1 / (end - start or 1), 0, value
    return piece


def history_pieces(
    pending: PendingCompletions, start: float, length: float, rtol: float
) -> tuple[Floats, Floats]:
    """The pieces up to `length` after the start, with a zero one to follow; and the times at which the rate jumps."""
    count = math.ceil(length / min(pending.shortest_feature(), length / 16))
    edges = np.linspace(0, length, count + 1)
    ends, size, floor = edges[1:], edges[1], 0.0
    halvings, parts, jumps = _HALVINGS - count.bit_length(), [], np.empty(0)
    for halving in range(halvings + 1):
        times = (ends[:, None] + size * NODES).clip(1e-15 * length, (1 - 1e-15) * length)
        rates = pending.rate(times.ravel()).reshape(times.shape)
        part, misfit = fitted_pieces(ends - size, ends, rates)
        floor = max(floor, 1e-13 * abs(rates).max())
        is_open = misfit > 0.1 * rtol * abs(rates).max(axis=1) + floor
        if halving == halvings:
            jumps, is_open = ends[misfit > 1e7 * floor], np.zeros_like(is_open)
        is_open &= is_open.sum() <= _MOST_OPEN * max(1, count // 1024)
        parts.append(part[~is_open])
        if not is_open.any():
            break
        ends, size = np.concatenate([ends[is_open] - size / 2, ends[is_open]]), size / 2
    pieces = np.concatenate([*parts, level_piece(length, length, 0)])
    pieces = pieces[pieces[:, PIECE_START].argsort()]
    pieces[:, [PIECE_START, PIECE_END]] += start
    return pieces, start + jumps[jumps > 1e-9 * length]
