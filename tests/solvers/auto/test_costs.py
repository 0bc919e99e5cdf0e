"""What `auto` and the hybrid say about the cost of a path."""

import pytest

import sbml_sdde as sd


@pytest.mark.parametrize("method", ["auto", "hybrid"])
@pytest.mark.slow
def test_a_very_long_path_is_announced_before_it_is_run(method):
    enzyme = (
        "species E = 3, C = 0, D = 0, P = 0; E => C; 1e6 * E; C => D; 1e6 * C; D => E + P; 1e6 * D; P => ; P"
    )
    with pytest.raises(
        sd.AccuracyWarning, match=r"Each path will take roughly \d+ (minutes|hours).*cannot be averaged"
    ):
        sd.simulate(sd.load(enzyme), 0, 10_000, method=method, paths=1)


@pytest.mark.parametrize(
    ("text", "end"),
    [
        ("species X = 60; => X; 0.15 * X; at X >= 200: X = binomial(X, 0.5)", 100),
        ("species X = 40, G = 1; G => ; G; => X; 2; at sin(time) > 0: X = binomial(X, 0.9)", 100),
    ],
    ids=["division at a size", "an event every few jumps"],
)
@pytest.mark.slow
def test_leaps_that_cost_more_than_they_save_are_not_chosen(text, end):
    assert sd.simulate(sd.load(text), 0, end, method="auto", paths=1).method == "exact"


def test_the_saving_counts_each_output_time_as_a_leap():
    def saving(points):
        reason = sd.simulate(sd.example("outbreak"), 0, 180, points, method="auto", paths=1).reason
        return float(reason.split("about ")[1].split()[0].replace(",", ""))

    assert saving(2) > 3 * saving(1001)
