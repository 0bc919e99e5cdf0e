"""Fast reactions in balance do not make a steady state while slow ones still move their pool."""

import pytest

import sbml_sdde as sd

BINDING = "species Y = 1, Z = 1; Y => Z; fast * Y; Z => Y; fast * Z; => Z; 3e-9; "


@pytest.mark.parametrize("fast", [1, 1e6, 1e9])
def test_the_slow_reactions_set_the_level_of_a_fast_pool(fast):
    linear = sd.linearize(sd.load(f"{BINDING} Z => ; 1e-9 * Z; fast = {fast}"))
    assert list(linear.steady_state) == pytest.approx([3, 3])


@pytest.mark.parametrize("fast", [1e3, 1e6])
def test_a_pool_that_slowly_fills_has_no_steady_state(fast):
    with pytest.raises(sd.SimulationError, match="grow without bound"):
        sd.linearize(sd.load(f"{BINDING} fast = {fast}"))
