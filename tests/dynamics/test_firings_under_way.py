"""Division, and a new run from the end of an old one, while delayed firings are under way."""

import pytest

import sbml_sdde as sd
from sbml_sdde.support.errors import quietly

GENE = sd.load("compartment V = 1; species P in V = 0, N = 0, Q = 0; make: => P; 100; share = 0")
DELAYED = GENE.with_delay("make", 10, consuming=False)
COUNTED = GENE.with_delay("make", 10, consuming=True, via="N")
HALVED = {"P": "binomial(P, 0.5)"}


def at_30(model, **options):
    with quietly():
        return sd.simulate(model, times=[30], **{"method": "dde", "paths": 4, "threads": 1} | options)


def is_doubted(model, **options):
    return "under way" in "".join(at_30(model, **options).doubts)


@pytest.mark.parametrize("method", ["dde", "sdde", "exact", "hybrid", "auto"])
@pytest.mark.slow_but_every(3)
def test_every_method_warns_that_division_misses_what_is_under_way(method):
    (doubt,) = (
        one
        for one in at_30(DELAYED.with_event("time >= 20", HALVED), method=method).doubts
        if "under way" in one
    )
    assert all(word in doubt for word in ("'event_1'", "'P'", "'make'", "`via`", "dwell time"))


def test_dividing_the_via_species_too_gives_the_daughter_her_share():
    result = at_30(COUNTED.with_event("time >= 20", HALVED | {"N": "binomial(N, 0.5)"}))
    assert result.mean["P"].item() == pytest.approx(1000)
    assert "under way" not in "".join(result.doubts)


def test_a_via_species_that_the_division_leaves_out_is_named():
    dividing = COUNTED.with_event("time >= 20", HALVED)
    for model in (dividing, dividing.with_event("time >= 25", {"N": 0})):
        assert "divide its via species 'N'" in "".join(at_30(model).doubts)
    assert not is_doubted(dividing.with_event("time >= 20", {"N": "N / 2"}))


@pytest.mark.parametrize(
    ("trigger", "assignments", "expected"),
    [
        ("time >= 20", {"P": "P / 2"}, True),
        ("time >= 20", {"P": "floor(0.3 * P)"}, True),
        ("time >= 20", {"P": "P - binomial(P, 0.5)"}, True),
        ("time >= 20", {"P": "share * P", "share": "uniform(0.4, 0.6)"}, True),
        ("time >= 20", {"[P]": "[P]", "V": "V / 2"}, True),
        ("P > 500", HALVED, True),
        ("time >= 20", {"P": 0}, False),
        ("time >= 20", {"P": "P + 50"}, False),
        ("time >= 20", {"P": "max(P - 50, 0)"}, False),
        ("time >= 20", {"Q": "Q / 2"}, False),
        ("time >= 20", {"V": "V / 2"}, False),
        ("time >= 40", HALVED, False),
        ("time >= 0", HALVED, False),
    ],
)
def test_only_a_share_that_is_kept_during_the_run_counts_as_division(trigger, assignments, expected):
    assert is_doubted(DELAYED.with_event(trigger, assignments)) == expected


def test_the_delay_and_the_history_decide_whether_anything_is_under_way():
    assert is_doubted(DELAYED.with_event("time >= 0", HALVED), history="constant")
    assert is_doubted(
        GENE.with_delay("make", sd.Gamma(2, 5), consuming=True).with_event("time >= 20", HALVED)
    )
    assert not is_doubted(GENE.with_delay("make", 0, consuming=False).with_event("time >= 20", HALVED))


def test_a_run_from_the_end_amounts_of_another_warns_of_what_is_lost():
    ends = dict(sd.simulate(DELAYED, times=[20], method="dde").mean.iloc[-1])
    with pytest.warns(sd.AccuracyWarning, match="no firing of 'make' under way.*`via` or a dwell time"):
        sd.simulate(DELAYED.with_values(ends), 20, 30, method="dde")
    assert not is_doubted(DELAYED.with_values(ends), start=20, history="empty")
    assert not is_doubted(DELAYED.with_values({"share": 1}), start=20)


EPIDEMIC = sd.load("species S = 762, I = 1, R = 0; S => I; 0.002 * S * I; heal: I => R; 0.4 * I").with_delay(
    "heal", 1, consuming=True
)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"I": 3}, False),
        ({"S": 760, "I": 3}, False),
        ({"[S]": 762, "[I]": 1, "[R]": 0}, False),
        ({"S": 762, "I": 1, "R": 0}, False),
        ({"S": 759, "I": 3, "R": 0}, True),
        ({"[S]": 700, "[I]": 40, "[R]": 10}, True),
    ],
)
def test_only_a_whole_new_state_looks_like_the_end_of_another_run(values, expected):
    assert is_doubted(EPIDEMIC.with_values(values), start=1) == expected
    one_by_one = EPIDEMIC
    for name, value in values.items():
        one_by_one = one_by_one.with_values({name: value})
    assert is_doubted(one_by_one, start=1) == expected


def test_a_scan_over_an_amount_carries_on_no_run():
    found = sd.scan(DELAYED, {"P": [0, 5]}, 1, 30, 2, method="dde")
    assert found["doubts"].values.tolist() == ["", ""]
    with pytest.warns(sd.AccuracyWarning, match="under way"):
        sd.scan(
            DELAYED.with_values({"P": 1000}), {"share": [0, 1]}, 20, 30, 2, method="dde", select="share * P"
        )


def test_a_via_species_carries_what_is_under_way_into_the_next_run():
    ends = dict(sd.simulate(COUNTED, times=[20], method="dde").mean.iloc[-1])
    later = sd.simulate(COUNTED.with_values(ends), 20, 30, method="dde")
    assert later.mean["P"][30] == pytest.approx(2000)
