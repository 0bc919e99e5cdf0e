"""Delays in a Tellurium session. Importing this patches nothing; `install` does."""

from sbml_sdde.support.errors import ModelError

__all__ = ["install", "uninstall"]


def install() -> None:
    """Teaches Tellurium's RoadRunner objects about delays, those that exist already too. It can be repeated.

    Raises `ModelError` if Tellurium is missing.

    >>> install()
    """
    try:
        import tellurium  # noqa: F401
    except ImportError as error:
        raise ModelError(f"Tellurium cannot be imported ({error}). Run: pip install tellurium six") from error
    from .patches import apply

    apply()


def uninstall() -> None:
    """Puts Tellurium back as it was. A model that has delays still simulates with them.

    >>> uninstall()
    """
    import sys

    if patches := sys.modules.get(f"{__name__}.patches"):
        patches.revert()
