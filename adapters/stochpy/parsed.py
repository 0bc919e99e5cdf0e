"""A model as StochPy's parser holds it. Run as a module, it parses one file, in a process of its own."""

import os
import pickle
import sys
from pathlib import Path
from typing import Any

Parsed = dict[str, Any]
_PARTS = ["nDict", "sDict", "pDict", "eDict", "aDict", "compartments", "reactions", "functions", "KeyWords"]


def parts_of(model: Any) -> Parsed:
    return {name: getattr(model, f"__{name}__") for name in _PARTS}


def parse(text: str) -> Parsed:
    from stochpy.modules.PyscesMiniModel import PyscesInputFileParser

    Path("model.psc").write_text(text + "\n", encoding="utf-8")
    return parts_of(PyscesInputFileParser("model.psc", os.getcwd(), quiet=True))


if __name__ == "__main__":
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.modules["matplotlib"] = None  # type: ignore[assignment]
    pickle.dump(parse(pickle.load(sys.stdin.buffer)), channel)
    channel.flush()
