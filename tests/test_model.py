"""A copy with other values is the model that its own SBML describes."""

import pickle

import pytest
from builder import build

import sbml_sdde as sd

MODEL = build(
    "R: X => ; p*X",
    "S: => Y; 100*cell*C",
    "T: Y => ; q*Y",
    species={"X": 0, "Y": 100},
    concentrations={"C": 2},
    parameters={"k": 1, "p": None, "q": None, "tau": 0.5},
    initial={"p": "1/k", "q": "tau + 1"},
    consuming={"T": "tau"},
)


@pytest.mark.parametrize("method", ["sdde", "dde", "exact"])
@pytest.mark.parametrize(
    "changes",
    [
        [{"k": 0}],
        [{"tau": 0}, {"Y": 300}],
        [{"[C]": 3}, {"cell": 2}],
        [{"C": 3, "q": 2}, {"cell": 2, "tau": 1}],
    ],
    ids=str,
)
def test_new_values_run_as_the_saved_text_does(method, changes):
    model, options = MODEL, {"times": [1, 2], "method": method, "paths": 3, "seed": 1}
    sd.simulate(model, **options)
    for values in changes:
        model = model.with_values(values)
    result = sd.simulate(model, **options)
    for again in (sd.load(model.sbml), pickle.loads(pickle.dumps(model))):
        assert again == model
        assert sd.simulate(again, **options).mean.equals(result.mean)
    assert MODEL.value("tau") == 0.5
