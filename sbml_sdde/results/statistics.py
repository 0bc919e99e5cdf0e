"""Means and SDs that stream over batches of paths."""

from dataclasses import dataclass

import numpy as np

from ..network.numeric import Floats
from .path_sums import sums_of_deviations


@dataclass(frozen=True)
class Moments:
    count: int
    mean: Floats
    squares: Floats
    """The sum of squared deviations from the mean."""

    @staticmethod
    def of(values: Floats) -> "Moments":
        """`values` are by variable, time and path. Measuring from the first path makes a constant's SD exactly zero.

        The sums follow the order of the batch in memory, which therefore decides their last digits.
        """
        if values.shape[-1] == 1:
            return Moments(1, values[..., 0], np.zeros(values.shape[:-1]))
        with np.errstate(all="ignore"):
            first = values[..., :1]
            origin = np.where(np.isfinite(first), first, 0)
            if (by_path := values.transpose(2, 0, 1)).flags.c_contiguous:
                sums, squares = sums_of_deviations(by_path, np.ascontiguousarray(origin[..., 0]))
                shift = sums / len(by_path)
                return Moments(len(by_path), origin[..., 0] + shift, (squares - sums * shift).clip(0))
            deviations = values - origin
            shift = deviations.sum(axis=-1, keepdims=True) / values.shape[-1]
            deviations -= shift
            squares = np.einsum("...i,...i", deviations, deviations)
            return Moments(values.shape[-1], (origin + shift)[..., 0], squares)

    def merged(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update, which does not cancel when the mean is large."""
        count = self.count + other.count
        with np.errstate(all="ignore"):
            gap = other.mean - self.mean
            mean = np.where(np.isfinite(gap), self.mean + gap * (other.count / count), self.mean + other.mean)
            return Moments(
                count, mean, self.squares + other.squares + gap**2 * (self.count * other.count / count)
            )

    @property
    def sd(self) -> Floats:
        """The sample SD, which one path does not define."""
        return np.sqrt(self.squares / (self.count - 1)) if self.count > 1 else np.full_like(self.mean, np.nan)
