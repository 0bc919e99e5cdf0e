"""The strong orders of the SDDE's schemes. The tests hold them to those of the theory."""

import sys
from fractions import Fraction
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from strong_orders import with_additive_noise, with_state_dependent_noise, without_noise


def main() -> None:
    print("| theta | Noise depends on the state | Additive noise | No noise |\n|---|---|---|---|")
    for theta in map(Fraction, ("0", "1/7", "1/2")):
        orders = (
            one(float(theta)) for one in (with_state_dependent_noise, with_additive_noise, without_noise)
        )
        print(f"| {theta} | {' | '.join(f'{order:.2f}' for order in orders)} |")
