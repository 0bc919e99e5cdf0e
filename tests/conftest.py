import _thread
import os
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
    timer = threading.Timer(1, _thread.interrupt_main)
    timer.start()
    yield
    timer.cancel()
