"""Each bin holds the same number of possible counts, so the picture has no false gaps or spikes."""

import numpy as np
import pytest
from matplotlib import pyplot

import sbml_sdde as sd

BURSTS = "species X = 0; => 5 X; 4; X => ; X"
pytestmark = pytest.mark.filterwarnings("ignore::sbml_sdde.AccuracyWarning")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def run(model, **options):
    return sd.simulate(sd.load(model), 0, 8, 2, **{"method": "exact", "seed": 1, "threads": 1} | options)


def edges_of(figure):
    bars = figure.axes[0].patches
    return np.array([bars[0].get_x(), *(bar.get_x() + bar.get_width() for bar in bars)])


def assert_whole_bins(edges, step):
    """The edges lie halfway between possible values, at equal distances."""
    np.testing.assert_allclose(edges / step % 1, 0.5, atol=1e-6)
    np.testing.assert_allclose(np.diff(edges), edges[1] - edges[0])


@pytest.mark.parametrize(
    ("model", "name", "options", "step"),
    [
        (BURSTS, "X", {}, 1),
        (BURSTS, "X", {"system_size": 7}, 1 / 7),
        (BURSTS, "X", {"method": "hybrid"}, 1),
        ("species X = 0; => 5 X; 4", "X", {}, 5),
        ("species X = 0; => X; 0.02", "X", {}, 1),
        ("species X = 0; => X; 2e3", "X", {"paths": 30}, 1),
        ("species X = 0; => X; 2e-13", "X", {"system_size": 3e13}, 1 / 3e13),
        ("compartment c = 0.3; substanceOnly species X in c = 0; => X; 2", "[X]", {}, 1 / 0.3),
    ],
)
def test_bins_hold_whole_molecules(model, name, options, step):
    result = run(model, select=name, **options)
    figure = result.histogram(name)
    assert_whole_bins(edges_of(figure), step)
    assert sum(bar.get_height() for bar in figure.axes[0].patches) == result.options["paths"]


def test_a_number_of_bins_is_kept_and_so_are_given_edges():
    result = run(BURSTS)
    edges = edges_of(result.histogram("X", bins=17))
    assert len(edges) == 18
    assert_whole_bins(edges, 1)
    assert edges_of(result.histogram("X", bins=[0, 7, 90])).tolist() == [0, 7, 90]


@pytest.mark.parametrize(("rate", "size"), [(0.1, 1), (1, 1), (20, 1), (0.5, 3)])
def test_a_comparison_has_bins_of_whole_molecules(rate, size):
    model = sd.load(f"species X = 0; => X; {rate}; X => ; X")
    report = sd.compare(model, 0, 8, 2, paths=500, seed=1, system_size=size, threads=1)
    for panel in report.plot().axes[1:]:
        assert_whole_bins(panel.patches[0].get_data().edges, 1 / size)
