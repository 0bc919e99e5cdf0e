"""What `print(model)` shows, the sizes that it advises, and the names and units in pictures."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import sbml_sdde as sd
from sbml_sdde.analysis.comparing.fits import fit_normals
from sbml_sdde.cli import main

AVOGADRO = 6.02214076e23


def cell(size=1, volume="litre", start=2.5):
    return sd.load(f"""
        unit substance = 1e-9 mole; unit volume = {volume}; unit time_unit = 60 second
        compartment c = {size}, nucleus = {size / 10}; species species_1 in c = {start}
        species_1 is "Hog1 $PP$"; k = 2; k is "synthesis"; tau = 3
        make: => species_1; c * k / (1 + delay(species_1, tau)); decay: species_1 => ; c * species_1""")


def size_of(model, size):
    return sd.simulate(model, 0, 0.1, 2, paths=2, system_size=size).options["system_size"]


def test_a_printed_model_has_names_values_units_laws_and_advice():
    text = " ".join(str(cell()).split())
    for part in (
        "1 delayed",
        "time in min",
        "Hog1 $PP$ 2.5 nmol 2.5 nM",
        "k synthesis 2",
        "tau, in the rate",
    ):
        assert part in text
    assert "not molecule counts" in text
    assert '"nM in 2 pL"' in text
    assert "delay()" in repr(sd.load("X' = -delay(X, 1); X = 1"))
    assert "system_size" not in str(sd.example("feedback_loop"))


def test_info_shows_the_counts_that_a_size_gives(tmp_path, capsys):
    cell().save(tmp_path / "m.xml")
    assert main(["info", str(tmp_path / "m.xml"), "--system-size", "nM in 2 pL"]) == 0
    assert f"{2.5e-9 * AVOGADRO * 2e-12:,.0f}" in capsys.readouterr().out


@pytest.mark.parametrize("size", [1, 4e-3])
@pytest.mark.parametrize(
    ("text", "volume", "molar"),
    [
        ("nM in 2 pL", "litre", 1e-9),
        ("\xb5M in 2000\xa0fL", "1e-3 litre", 1e-6),
        ("mM in 2e3 um^3", "litre", 1e-3),
        ("units in 2 pL", "litre", 1e-9),
        ("units in 2e-12 L", "1e-3 litre", 1e-6),
        ("units in 2 pL", "metre^3", 1e-12),
    ],
)
@pytest.mark.filterwarnings("ignore:Too few")
def test_the_largest_compartment_holds_the_real_volume(text, volume, molar, size):
    assert size_of(cell(size, volume), text) * size == pytest.approx(molar * AVOGADRO * 2e-12)


def test_a_stated_size_is_saved_and_follows_the_compartment():
    model = sd.load(cell().with_options(system_size="nM in 2 pL").sbml)
    assert "urn:sbml-sdde:2" in model.sbml
    assert size_of(model.with_values({"c": 2}), None) == pytest.approx(size_of(model, None) / 2)


def test_a_placeholder_volume_is_named():
    with pytest.warns(sd.AccuracyWarning, match=r"'c' has the size 1.*1\.5e\+15.*units in 2 pL"):
        size_of(cell(), "units")
    assert size_of(cell(1e-12), "units") == pytest.approx(1e-9 * AVOGADRO)


@pytest.mark.parametrize("text", ["nM", "nM in 2", "nm in 2 pL", "nM in 0 pL", "nM in 2,5 pL", "nM in -2 pL"])
def test_a_size_that_cannot_be_read_shows_the_form(text):
    with pytest.raises(sd.ModelError, match="'nM in 2 pL'"):
        cell().with_options(system_size=text)


def test_units_are_blamed_before_stiffness():
    model = sd.load("species A = 1e-16, B = 0; A => B; 1e9 * A; B => A; 1e9 * B")
    with (
        pytest.warns(sd.AccuracyWarning),
        pytest.raises(sd.SimulationError, match=r"^The amounts are not in"),
    ):
        sd.simulate(model, scheme="explicit")


def test_a_picture_has_names_and_units():
    figure = sd.simulate(cell(1e-16), 0, 5, 6, method="dde", select=["species_1", "[species_1]"]).plot()
    (panel,) = figure.axes
    assert (panel.get_ylabel().replace("\n", " "), panel.get_xlabel()) == (
        r"[Hog1 \$PP\$] (nM)",
        "time (min)",
    )
    assert figure.get_suptitle() == "deterministic"
    (panel,) = sd.simulate(cell(1e-16), 0, 5, 6, method="dde").plot().axes
    assert "10⁻¹⁸ nmol" in panel.get_ylabel()
    assert panel.yaxis.get_major_formatter()(2.5e-16) == "250"
    pyplot.close("all")


def test_the_band_of_an_amount_stops_at_zero():
    model = sd.load("species X = 0; x = 0; => X; 0.1; X => ; X; x := X")
    figure = sd.simulate(model, 0, 5, 6, method="exact", select=["X", "x"], seed=1).plot()
    amount, other = (panel.collections[0].get_paths()[0].vertices[:, 1].min() for panel in figure.axes)
    assert amount == 0 > other
    pyplot.close("all")


def test_small_samples_are_split_only_if_they_have_two_modes():
    generator = np.random.default_rng(1)

    def splits(draw):
        return np.mean([len(fit_normals(draw(), 0.1).weights) == 2 for _ in range(100)])

    for draw in (generator.normal, generator.uniform, generator.exponential):
        assert splits(lambda draw=draw: draw(size=30)) <= 0.02
    assert splits(lambda: generator.normal(size=30) + 12 * (np.arange(30) % 2)) > 0.9


def test_the_sample_with_a_volume_opens():
    assert size_of(Path(__file__).parent / "samples" / "size_v2.xml", None) == pytest.approx(2e-21 * AVOGADRO)


def test_a_size_overrides_the_unit_that_the_file_declares():
    hes1 = sd.example("hes1")
    for size in ("nM in 2 pL", "nmol/L in 2 pL"):
        assert "3 nM" in str(hes1.with_options(system_size=size))
    assert sd.simulate(hes1, 0, 1, 2, paths=2, system_size=100).plot().axes[0].get_ylabel() == "M"
    pyplot.close("all")
    with pytest.raises(sd.ModelError, match="nM in 2 pL"):
        size_of(hes1, "units in 2 pL")


def test_a_printed_model_defines_its_functions():
    assert "hill(x) x / (1 + x)" in " ".join(
        str(sd.load("function hill(x) x / (1 + x) end; X' = hill(X); X = 1")).split()
    )
