"""Generated code holds no address, so its text is the same in every process."""

import subprocess
import sys

import pytest

PRINT_THE_CODE = """
import pandas as pd
from llvmlite import binding

import sbml_sdde as sd

parse = binding.parse_assembly
binding.parse_assembly = lambda text, context: print(text) or parse(text, context)
model = sd.load("=> X; k; X => ; d * X; X = 500; k = 0; d = 1; at time > 1: d = gamma(50, 0.02)")
model = model.with_input("k", pd.Series([400, 700, 500], [0, 1, 2]))
sd.simulate(model, 0, 2, 3, method="sdde", dt=0.01, seed=1, threads=1)
model = model.with_delay(model.reactions[0], sd.Gamma(2, 0.1), consuming=False)
sd.simulate(model, 0, 2, 3, method="exact", seed=1, threads=1)
"""


@pytest.mark.slow
def test_the_code_for_a_table_and_a_special_function_is_the_same_in_two_processes():
    command = [sys.executable, "-c", PRINT_THE_CODE]
    first, second = (subprocess.check_output(command, text=True) for _ in range(2))
    assert "table_value" in first
    assert "gammaincinv" in first
    assert first.splitlines() == second.splitlines()
