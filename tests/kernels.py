"""Calls pieces of generated code from Python."""

from functools import cache

import numpy as np

from sbml_sdde.codegen.formulas import CONSTANTS
from sbml_sdde.codegen.function import Buffer, Scalar
from sbml_sdde.codegen.generator import in_blocks, path_words
from sbml_sdde.codegen.machine import Compiled, entry_point, host
from sbml_sdde.codegen.normals import draw
from sbml_sdde.codegen.values import INT, INTS, REALS, SINGLES

LANES = host().lanes


def elementwise(write, *columns):
    """Applies `write`, a function of generated vectors, to arrays."""
    count = len(columns[0])
    blocks = -(-count // LANES)
    inputs = {Buffer(REALS): np.resize(np.asarray(column, float), blocks * LANES) for column in columns}
    f, output = entry_point(), Buffer(REALS)
    with f.range(0, blocks) as block:
        f[output][block] = write(*(f[column][block] for column in inputs))
    f.finish()
    out = np.empty(blocks * LANES)
    Compiled(f)({output: out, CONSTANTS: np.empty(0), **inputs})
    return out[:count]


GENERATOR, OUT, STEPS, PAIRS, MERGED = Buffer(INTS), Buffer(SINGLES), Scalar(INT), Scalar(INT), Scalar(INT)


@cache
def _drawing():
    f = entry_point()
    with f.range(0, f[STEPS]) as step:
        draw(f[GENERATOR], f[OUT] + 2 * f[PAIRS] * step, f[PAIRS], f[MERGED])
    f.finish()
    return Compiled(f)


def normals(seed, paths, steps, count, *, generator=0, merged=1):
    """What the solver draws, by step, process and path. Generator 1 is the one for the history."""
    pairs = (count + 1) // 2
    blocks = []
    for seeds in in_blocks(path_words(seed, 0, paths), LANES):
        out = np.empty((steps, 2 * pairs, LANES), np.float32)
        state = seeds[2 * generator : 2 * generator + 2].copy()
        _drawing()({GENERATOR: state, OUT: out, STEPS: steps, PAIRS: pairs, MERGED: merged})
        blocks.append(out)
    return np.concatenate(blocks, axis=2)[:, :count, :paths].astype(float)
