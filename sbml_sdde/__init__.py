"""Stochastic delay differential equations from SBML models.

The names in `__all__` are the public interface. The modules behind them are internal.
"""

from importlib import import_module as _import_module
from pkgutil import extend_path as _extend_path
from typing import TYPE_CHECKING

from .distributions.times import Exponential, Gamma, LogNormal, Normal, Uniform, Weibull
from .support.errors import AccuracyWarning, ModelError, SimulationError
from .version import VERSION as _VERSION

if TYPE_CHECKING:
    from .analysis.comparing.compare import compare
    from .analysis.comparing.comparison import Comparison
    from .analysis.linear.linearization import Linearization
    from .analysis.linear.linearize import linearize
    from .analysis.scan import scan
    from .analysis.scan_files import save_scan
    from .analysis.scan_plots import plot_scan
    from .analysis.scan_stability import scan_stability
    from .derivation.equations import Equations, derive
    from .fitting.fit import fit, log_likelihood
    from .fitting.fitted import Fit
    from .fitting.petab.problem import PetabProblem, load_petab
    from .fitting.posterior.posterior import Posterior
    from .fitting.sensitivity.plot import plot_sensitivity
    from .fitting.sensitivity.sensitivity import sensitivity
    from .model.model import Model, example, load
    from .results.result import Result, load_result
    from .running.simulate import simulate

# A checkout has `test_models` beside this folder; from its root, an installed copy supplies it.
__path__ = _extend_path(__path__, __name__)
__version__ = _VERSION
__all__ = [
    "AccuracyWarning",
    "Comparison",
    "Equations",
    "Exponential",
    "Fit",
    "Gamma",
    "Linearization",
    "LogNormal",
    "Model",
    "ModelError",
    "Normal",
    "PetabProblem",
    "Posterior",
    "Result",
    "SimulationError",
    "Uniform",
    "Weibull",
    "compare",
    "derive",
    "example",
    "fit",
    "linearize",
    "load",
    "load_petab",
    "load_result",
    "log_likelihood",
    "plot_scan",
    "plot_sensitivity",
    "save_scan",
    "scan",
    "scan_stability",
    "sensitivity",
    "simulate",
]

# Imported on first use, so that `--help` waits for no scientific library.
_HOMES = {
    "compare": ".analysis.comparing.compare",
    "Comparison": ".analysis.comparing.comparison",
    "linearize": ".analysis.linear.linearize",
    "Linearization": ".analysis.linear.linearization",
    "scan": ".analysis.scan",
    "scan_stability": ".analysis.scan_stability",
    "save_scan": ".analysis.scan_files",
    "plot_scan": ".analysis.scan_plots",
    "Equations": ".derivation.equations",
    "derive": ".derivation.equations",
    "fit": ".fitting.fit",
    "log_likelihood": ".fitting.fit",
    "Fit": ".fitting.fitted",
    "load_petab": ".fitting.petab.problem",
    "PetabProblem": ".fitting.petab.problem",
    "Posterior": ".fitting.posterior.posterior",
    "sensitivity": ".fitting.sensitivity.sensitivity",
    "plot_sensitivity": ".fitting.sensitivity.plot",
    "Model": ".model.model",
    "example": ".model.model",
    "load": ".model.model",
    "Result": ".results.result",
    "load_result": ".results.result",
    "simulate": ".running.simulate",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = found = getattr(_import_module(_HOMES[name], __name__), name)
        return found


def load_ipython_extension(shell: object) -> None:
    """`%load_ext sbml_sdde` installs the Tellurium plugin."""
    _import_module(".adapters.tellurium", __name__).install()


def unload_ipython_extension(shell: object) -> None:
    _import_module(".adapters.tellurium", __name__).uninstall()


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
