"""The symbols that the mean-field equations add to those of the model."""

from ...network.expression import Expr, symbol
from ...network.parts import Channel

RELATIVE_SLACK = symbol("relative slack")
"""The error that the stepper may accumulate in a variable, as a share of its value."""
STEP_LENGTH = symbol("length of the step")


def slack_of(name: str) -> Expr:
    """The absolute error that the stepper may accumulate in a variable."""
    return symbol(f"slack of {name}")


def lag_of(channel: Channel) -> Expr:
    return symbol(f"delay of {channel.label}")


def prompt_share(channel: Channel) -> Expr:
    """The share of a channel's firings whose random delay is too short to resolve, and which complete at once."""
    return symbol(f"prompt share of {channel.label}")


def from_history(channel: Channel) -> Expr:
    """The rate at which firings from before the start complete."""
    return symbol(f"completions of {channel.label} from before the start")


def from_convolution(channel: Channel) -> Expr:
    """The rate at which firings since the start complete, as the kernel's convolution gives it."""
    return symbol(f"completions of {channel.label}")


def counter(channel: Channel) -> str:
    """The name of the variable that counts a convolved channel's firings."""
    return f"firings of {channel.label}"
