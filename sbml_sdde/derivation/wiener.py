"""The map between the Wiener processes of two forms of one equation (the paper's second theorem)."""

import numpy as np

from ..network.numeric import Floats

# A diffusion matrix is the root of a covariance, so its zero singular values are only this exact.
_RANK_TOLERANCE = 1e-7


def wiener_map(source: Floats, target: Floats, replayed: int) -> tuple[Floats, Floats]:
    """`carry` and `fill` for two diffusion matrices that have their last `replayed` columns in common."""
    fresh_source, fresh_target = source.shape[1] - replayed, target.shape[1] - replayed
    inverse = np.linalg.pinv(target[:, :fresh_target], _RANK_TOLERANCE)
    carry = np.zeros((target.shape[1], source.shape[1]))
    carry[:fresh_target, :fresh_source] = inverse @ source[:, :fresh_source]
    carry[fresh_target:, fresh_source:] = np.eye(replayed)
    fill = np.zeros((target.shape[1], target.shape[1]))
    fill[:fresh_target, :fresh_target] = np.eye(fresh_target) - inverse @ target[:, :fresh_target]
    return carry, fill
