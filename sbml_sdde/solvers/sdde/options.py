"""The options that the SDDE owns."""

from dataclasses import dataclass

from ...derivation.changes import FORMS, NOISES
from ...support.errors import ModelError, require_choice, require_number
from .kernel.program import IMPLICIT

SCHEME_NAMES = ("explicit", "implicit")


@dataclass(frozen=True)
class Options:
    noise: str = "correlated"
    form: str = "reduced"
    theta: float = 0.5
    dt: float | None = None
    scheme: str | None = None

    def __post_init__(self) -> None:
        require_choice("noise", self.noise, NOISES)
        require_choice("form", self.form, FORMS)
        if self.scheme is not None:
            require_choice("scheme", self.scheme, SCHEME_NAMES)
        if not 0 <= require_number("theta", self.theta) <= 1:
            raise ModelError(f"theta must be between 0 and 1, not {self.theta}.")
        if self.dt is not None:
            require_number("dt", self.dt, positive=True)

    @property
    def formula(self) -> str:
        """The key in `kernel.scheme.SCHEMES` that `scheme` and `theta` select."""
        if self.scheme == "implicit":
            return IMPLICIT
        return "predictor-corrector" if self.theta > 0 else "Euler-Maruyama"
