"""The rate of the completions from before the start, as polynomial pieces that compiled code reads."""

import math

import numpy as np

from ...dynamics.pending import PendingCompletions
from ...network.numeric import Floats
from .dense_output import COEFFICIENTS, DEGREE, INVERSE_LENGTH, PIECE_END, PIECE_START

_DEGREE = 6
PIECE_WIDTH = COEFFICIENTS + _DEGREE + 1
_NODES = (np.cos(np.pi * np.arange(2 * _DEGREE + 1) / (2 * _DEGREE)) - 1) / 2
"""Chebyshev points on [-1, 0]. A piece is fitted at every other one, and the rest check the fit."""
_FIT = np.linalg.inv(np.vander(_NODES[::2], increasing=True)).T
_CHECK = np.vander(_NODES[1::2], _DEGREE + 1, increasing=True).T
_HALVINGS = 46
"""The finest piece is about 2 to the minus this power of the history. A misfit that remains then is a jump."""
_MOST_OPEN = 4096
"""If more pieces than this misfit at once, halving stops, because it would only follow rounding errors."""


def history_pieces(
    pending: PendingCompletions, start: float, length: float, rtol: float
) -> tuple[Floats, Floats]:
    """The pieces up to `length` after the start, with a zero one to follow; and the times at which the rate jumps."""
    count = math.ceil(length / min(pending.shortest_feature(), length / 16))
    edges = np.linspace(0, length, count + 1)
    ends, size, floor = edges[1:], edges[1], 0.0
    halvings, parts, jumps = _HALVINGS - count.bit_length(), [], np.empty(0)
    for halving in range(halvings + 1):
        times = (ends[:, None] + size * _NODES).clip(1e-15 * length, (1 - 1e-15) * length)
        rates = pending.rate(times.ravel()).reshape(times.shape)
        coefficients = (rates[:, ::2] - rates[:, :1]) @ _FIT
        coefficients[:, 0] = rates[:, 0]
        floor = max(floor, 1e-13 * abs(rates).max())
        misfit = abs(coefficients @ _CHECK - rates[:, 1::2]).max(axis=1)
        is_open = misfit > 0.1 * rtol * abs(rates).max(axis=1) + floor
        if halving == halvings:
            jumps, is_open = ends[misfit > 1e7 * floor], np.zeros_like(is_open)
        is_open &= is_open.sum() <= _MOST_OPEN * max(1, count // 1024)
        part = np.empty((len(ends), PIECE_WIDTH))
        part[:, PIECE_START], part[:, PIECE_END], part[:, INVERSE_LENGTH], part[:, DEGREE] = (
            ends - size,
            ends,
            1 / size,
            _DEGREE,
        )
        part[:, COEFFICIENTS:] = coefficients
        parts.append(part[~is_open])
        if not is_open.any():
            break
        ends, size = np.concatenate([ends[is_open] - size / 2, ends[is_open]]), size / 2
    pieces = np.concatenate([*parts, [[length, length] + [0] * (PIECE_WIDTH - 2)]])
    pieces = pieces[pieces[:, PIECE_START].argsort()]
    pieces[:, [PIECE_START, PIECE_END]] += start
    return pieces, start + jumps[jumps > 1e-9 * length]
