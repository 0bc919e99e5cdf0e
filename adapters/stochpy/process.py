"""StochPy in a process of its own, because it prints, writes to the home folder and calls `sys.exit`."""

import os
import pickle
import subprocess
import sys
from contextlib import ExitStack, suppress
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from sbml_sdde.support.errors import ModelError, SimulationError

from .job import Job

_INSTALL = 'Install it with: pip install "stochpy>=2.5,<3"'


class Stopped(SimulationError):
    pass


def require_stochpy(what: str = "This method", otherwise: str = ' Or use method="exact".') -> None:
    try:
        version = metadata.version("stochpy")
    except metadata.PackageNotFoundError:
        raise ModelError(f"{what} needs StochPy. {_INSTALL}{otherwise}") from None
    if not version.startswith("2.") or int(version.split(".")[1]) < 5:
        raise ModelError(f"{what} needs StochPy 2.5, and release {version} is installed. {_INSTALL}")


class Process:
    def __init__(self, resources: ExitStack, module: str = "worker") -> None:
        """`resources` ends it."""
        home = Path(
            resources.enter_context(TemporaryDirectory(prefix="sbml-sdde-", ignore_cleanup_errors=True))
        )
        self._log = home / "log"
        environment = {
            **os.environ,
            **dict.fromkeys(("HOME", "HOMEDRIVE", "USERPROFILE"), str(home)),
            # The user's own packages are found from the real home.
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "PYTHONUNBUFFERED": "1",
            # StochPy prints and stores the folder's name, which the locale may be unable to spell.
            "PYTHONUTF8": "1",
            "PYTHONIOENCODING": "utf-8:backslashreplace",
        }
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.{module}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=resources.enter_context(self._log.open("wb")),
            cwd=home,
            env=environment,
        )
        resources.callback(self._end)

    def load(self, job: Job) -> "Process":
        self.ask(job)
        return self

    def said(self) -> list[str]:
        return self._log.read_text("utf-8", "replace").strip().splitlines()

    def ask(self, request: object) -> Any:
        process = self._process
        assert process.stdin
        assert process.stdout
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            last_words = " ".join(self.said()[-2:])
            raise Stopped(
                f"StochPy stopped with exit status {process.wait()}. It last said: {last_words[-400:]!r}. "
                'Use method="exact".'
            ) from None

    def _end(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process:
            pass
