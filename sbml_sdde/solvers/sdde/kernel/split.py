"""Sharing a step's noise and completions among its parts, when a stop falls inside it.

Each part takes its share of what is left, and scatters as it must given the whole: normals along a Brownian
bridge, completions like a binomial. So no variance is lost, and the parts add up to the step that was split.
"""

from ....codegen.function import Array
from ....codegen.normals import draw
from ....codegen.state import Field, Record
from ....codegen.values import INT, REALS, SINGLE, SINGLES, Value, sqrt, where
from ..delays.delay_line import Ring
from .block_code import NORMALS, BlockCode
from .clock import Interval

NORMALS_LEFT = Record(SINGLES, "normals left")
"""What the later parts of a split step have yet to share."""
_TO_COME = Field("completions to come", REALS)


def completions_to_come(code: BlockCode) -> Array:
    """By delay line, the completions that are left for the later parts of a split step."""
    return code.field(_TO_COME, len(code.program.delayed))


def split_increments(code: BlockCode, part: Interval, generator: Array, pairs: Value) -> None:
    """Sets the normals and the due completions to this part's share of the step's."""
    f, normals, lines = code.f, code.f[NORMALS], len(code.program.delayed)
    is_first, length = part.start.fraction.equals(0), part.end.fraction - part.start.fraction
    share, once = length / (1 - part.start.fraction), f.constant(1, INT)
    normals_left, completions_left = f[NORMALS_LEFT], completions_to_come(code)
    with f.when(is_first), f.range(0, 2 * pairs) as index:
        normals_left[index] = normals[index]

    draw(generator, normals, f.constant((lines + 1) // 2, INT), once)
    with f.range(0, lines) as number:
        ring = Ring(f, number)
        left = ring.due() + where(is_first, 0, completions_left[number])
        due = code.plus_noise(left * share, code.noise(left * (share * (1 - share) * ring.replays), number))
        ring.set_due(due)
        completions_left[number] = left - due

    draw(generator, normals, pairs, once)
    with f.range(0, 2 * pairs) as index:
        normals[index] = normals_left[index] * (share / sqrt(length)).to(SINGLE) + normals[index] * sqrt(
            1 - share
        ).to(SINGLE)
        normals_left[index] -= normals[index] * sqrt(length).to(SINGLE)
