"""The symbols that the mean-field equations add to those of the model."""

from ...network.expression import Expr, symbol
from ...network.parts import Channel

RELATIVE_SLACK, STEP_LENGTH = symbol("relative slack"), symbol("length of the step")


def slack_of(name: str) -> Expr:
    return symbol(f"slack of {name}")


def lag_of(channel: Channel) -> Expr:
    return symbol(f"delay of {channel.label}")


def prompt_share(channel: Channel) -> Expr:
    return symbol(f"prompt share of {channel.label}")


def from_history(channel: Channel) -> Expr:
    return symbol(f"completions of {channel.label} from before the start")


def from_convolution(channel: Channel) -> Expr:
    return symbol(f"completions of {channel.label}")


def counter(channel: Channel) -> str:
    return f"firings of {channel.label}"
