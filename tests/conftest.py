import _thread
import os
import signal
import threading
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("agg")
pytest.register_assert_rewrite("checks")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder with `biomodels` and `sbml-test-suite`, which are not part of the repository."""
    if not os.environ.get("SBML_SDDE_DATA"):
        pytest.skip("SBML_SDDE_DATA is not set")
    return Path(os.environ["SBML_SDDE_DATA"])


@pytest.fixture
def ctrl_c_after_a_second():
    # A job in the background inherits a handler that ignores the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(1, _thread.interrupt_main)
    timer.start()
    yield
    timer.cancel()
    signal.signal(signal.SIGINT, previous)
