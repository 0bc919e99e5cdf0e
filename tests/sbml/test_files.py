"""Model files as people save, pack and mistake them."""

import gzip
import io
import re
import zipfile

import pytest
from builder import text

import sbml_sdde as sd
from sbml_sdde.sbml import source, xml

MODEL = sd.example("closed_loop")
CLEAN = MODEL.sbml.replace("Closed loop", "Boucle fermée")


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return buffer.getvalue()


SAVED = {
    "bom.xml": CLEAN.encode("utf-8-sig"),
    "utf16.xml": CLEAN.replace("UTF-8", "UTF-16").encode("utf-16"),
    "utf16_declared_utf8.xml": CLEAN.encode("utf-16"),
    "utf16_no_bom.xml": CLEAN.encode("utf-16-be"),
    "utf8_declared_utf16.xml": CLEAN.replace("UTF-8", "UTF-16").encode(),
    "latin1.xml": CLEAN.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "latin1_declared_utf8.xml": CLEAN.encode("latin-1"),
    "crlf.xml": CLEAN.replace("\n", "\r\n").encode(),
    "blank_lines.xml": f"\n \n{CLEAN}\n\n".encode(),
    "no_declaration.sbml": CLEAN.removeprefix(xml.DECLARATION).encode(),
    "modèle 模型.xml": CLEAN.encode(),
    "packed.xml.gz": gzip.compress(CLEAN.encode("utf-16")),
    "packed.zip": zipped(readme_txt="<sbml> inside", model_xml=CLEAN),
    "with_its_antimony.zip": zipped(model_xml=CLEAN, model_ant="A => B; 1", notes_txt="A -> B; slowly"),
    "packed.omex": zipped(
        other_xml=sd.example("hes1").sbml,
        model_xml=CLEAN,
        run_sedml="<sedML/>",
        manifest_xml='<omexManifest><content location="other.xml"/><content location="./model.xml" master="true"/>',
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_the_same_model_however_it_was_saved(name, tmp_path):
    (tmp_path / name).write_bytes(SAVED[name])
    model = sd.load(tmp_path / name)
    assert model == MODEL
    model.save(tmp_path / "again.xml")
    assert "Boucle fermée" in (tmp_path / "again.xml").read_text("utf-8")


def nested(levels, operands=1):
    law = f"<apply><plus/>{'<cn>1</cn>' * operands}" * levels + "<cn>1</cn>" + "</apply>" * levels
    return text("R: => X; k", species={"X": 0}).replace("<ci> k </ci>", law)


OLD_BIOSCRAPE = """<model><reaction text="--" after="--M">
<propensity type="massaction" k="b" species=""/><delay type="fixed" delay="tau"/></reaction>
<parameter name="b" value="5"/><parameter name="tau" value="2"/><species name="M" value="0"/></model>"""

WRONG = {
    "empty": (b"", "empty"),
    "html": (b"\n<!DOCTYPE html><html><p>404<br></html>", "HTML page.*line 2"),
    "bare html": (b"<html><body><br></body></html>", "HTML page.*line 1"),
    "sedml": (b'<?xml version="1.0"?>\n<sedML xmlns="http://sed-ml.org/"/>', "SED-ML.*line 2"),
    "old bioscrape": (OLD_BIOSCRAPE.encode(), "bioscrape's old XML format.*line 1.*write_sbml_model"),
    "old bioscrape, malformed": (
        b'<?xml version="1.0"?>\n<model><!-- -- --><reaction after="--P" text="M--M"/></model>',
        "bioscrape's old XML format.*line 2",
    ),
    "cellml": (b'<model xmlns="http://www.cellml.org/cellml/1.1#" name="m"/>', "a CellML model, not"),
    "bionetgen": (
        b'<sbml xmlns="http://www.sbml.org/sbml/level3" level="3" version="1"><model id="m">\n'
        b"<ListOfParameters/><ListOfMoleculeTypes/><ListOfReactionRules/></model></sbml>",
        r"BioNetGen XML.*line 2.*writeSBML\(\)",
    ),
    "bngl": (b"begin model\nbegin reaction rules\nA() -> 0 k\n", r"BioNetGen model.*writeSBML\(\)"),
    "table": (b"time,X\n0,1\n", "plain text.*line 1"),
    "picture": (b"\x89PNG\r\n\x1a\n\0\0", "binary data"),
    "cut off": ("\n".join(CLEAN.splitlines()[:20]).encode(), "cut off at line 20"),
    "malformed": (CLEAN.replace("</listOfSpecies>", "</species>").encode(), "not well-formed XML at line 16"),
    "cut-off gzip": (gzip.compress(CLEAN.encode())[:200], "cannot be unpacked"),
    "two models": (zipped(a_xml=CLEAN, b_xml=CLEAN), "several models: 'a.xml', 'b.xml'"),
    "no model": (zipped(a_txt="hello"), "no SBML model"),
    "doctype": (
        CLEAN.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml').encode(),
        "Line 2 has a DOCTYPE",
    ),
    "deep": (nested(xml.MAX_DEPTH).encode(), "nested past the limit"),
    "very deep": (nested(50_000).encode(), "nested past the limit"),
    "wide": (nested(1, xml.MAX_OPERANDS).encode(), "nested past the limit"),
    "huge": (gzip.compress(b" " * (source.MAX_BYTES + 1), 1), "larger than the limit"),
}


@pytest.mark.parametrize("kind", WRONG)
def test_other_files_are_called_what_they_are(kind, tmp_path):
    content, message = WRONG[kind]
    (tmp_path / "model.xml").write_bytes(content)
    with pytest.raises(sd.ModelError, match=f"model.xml: .*{message}"):
        sd.load(tmp_path / "model.xml")


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "operands"), [(xml.MAX_DEPTH - 10, 1), (1, xml.MAX_OPERANDS - 10)])
def test_formulas_up_to_the_limits_run(levels, operands):
    result = sd.simulate(nested(levels, operands), 0, 1, 2, paths=2, seed=1, system_size=1e20)
    assert result.mean["X"][1] == pytest.approx(levels * operands + 1)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    MODEL.save(tmp_path / "loop.xml.gz")
    assert sd.load(tmp_path / "loop.xml.gz") == MODEL
    with pytest.raises(sd.ModelError, match=r"Did you mean 'loop\.xml\.gz'"):
        sd.load(tmp_path / "loop.xml")


@pytest.mark.filterwarnings("ignore:Deprecated")
def test_the_advice_for_bioscrapes_old_format_works(tmp_path, monkeypatch):
    types = pytest.importorskip("bioscrape.types")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.xml").write_text(OLD_BIOSCRAPE)
    with pytest.raises(sd.ModelError, match=r"Model\(filename='old.xml'\).write_sbml_model") as caught:
        sd.load("old.xml")
    types.Model(filename="old.xml").write_sbml_model("new.xml")
    delay = re.search("<DelayType>.*</DelayType>", str(caught.value))[0]
    mended = (tmp_path / "new.xml").read_text().replace("</PropensityType>", f"</PropensityType>{delay}")
    assert sd.simulate(mended, 0, 3, 2, method="dde").mean["M"][3] == pytest.approx(5)
