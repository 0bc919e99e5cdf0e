"""The example models, installed as `sbml_sdde.test_models`."""
