"""Calls pieces of generated code from Python."""

from functools import cache

import numpy as np

from sbml_sdde.codegen.function import Pointer
from sbml_sdde.codegen.generator import path_seeds
from sbml_sdde.codegen.machine import Compiled, entry_point
from sbml_sdde.codegen.normals import draw
from sbml_sdde.codegen.values import INT, INTS, LANES, REALS, SINGLES


def elementwise(write, *columns):
    """Applies `write`, a function of generated vectors, to arrays."""
    count = len(columns[0])
    blocks = -(-count // LANES)
    inputs = {
        f"x{i}": np.resize(np.asarray(column, float), blocks * LANES) for i, column in enumerate(columns)
    }
    f = entry_point({name: Pointer(REALS) for name in [*inputs, "out"]})
    with f.range(0, blocks) as block:
        f.arrays["out"][block] = write(*(f.arrays[name][block] for name in inputs))
    f.finish()
    out = np.empty(blocks * LANES)
    Compiled(f)(out=out, **inputs)
    return out[:count]


@cache
def _drawing():
    f = entry_point(
        {"generator": Pointer(INTS), "out": Pointer(SINGLES), "steps": INT, "pairs": INT, "merged": INT}
    )
    steps, pairs, merged = f.values.values()
    with f.range(0, steps) as step:
        draw(f.arrays["generator"], f.arrays["out"] + 2 * pairs * step, pairs, merged)
    f.finish()
    return Compiled(f)


def normals(seed, paths, steps, count, *, generator=0, merged=1):
    """What the solver draws, by step, process and path. Generator 1 is the one for the history."""
    pairs = (count + 1) // 2
    blocks = []
    for seeds in path_seeds(seed, 0, paths):
        out = np.empty((steps, 2 * pairs, LANES), np.float32)
        state = seeds[2 * generator : 2 * generator + 2].copy()
        _drawing()(generator=state, out=out, steps=steps, pairs=pairs, merged=merged)
        blocks.append(out)
    return np.concatenate(blocks, axis=2)[:, :count, :paths].astype(float)
