import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import brainenc
from brainenc import EncodingModel, InputError
from brainenc.cli.main import main
from brainenc.core.citations import CITATION
from brainenc.data import Dataset, Geometry
from brainenc.features import Precomputed
from brainenc.features.backbone import PAPERS
from brainenc.heads import BandedRidge, Ridge
from brainenc.report import Brain, BrainMap, TwoColourMap, figure_table, save_figure
from brainenc.report.drawing import grouped_bars, new_panels
from tests.test_package import ROOT

CORTEX = Geometry.whole("surface", (642, 642), hemispheres=("lh", "rh"))


def simulated_run(head, columns=slice(None), geometry=None, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((80, 4))
    responses = features @ rng.standard_normal((4, 12)) + rng.standard_normal((80, 12))
    dataset = Dataset(
        features[:, columns], responses, rois=np.repeat(["V1", "V2"], 6), simulated=True, geometry=geometry
    )
    return brainenc.analyse(EncodingModel(Precomputed(), head), dataset)


def test_svg_has_the_columns_width_and_real_text(tmp_path):
    figure = simulated_run(Ridge()).figures()["scores"]
    svg = ElementTree.parse(save_figure(figure, tmp_path / "a.svg", "single")).getroot()
    assert float(svg.get("width").removesuffix("pt")) / 72 * 25.4 == pytest.approx(89, abs=0.01)
    texts = {text.text: text.get("style") for text in svg.iter("{http://www.w3.org/2000/svg}text")}
    assert {"V1", "Pearson r on held-out stimuli", "simulated voxels"} <= set(texts)
    assert all(5 <= float(re.search(r"([\d.]+)px", style)[1]) <= 7 for style in texts.values())
    assert figure.get_figwidth() == 7.5
    pdf = save_figure(figure, tmp_path / "a.pdf").read_bytes()
    assert b"FontFile2" in pdf
    assert b"Type3" not in pdf


def test_the_table_holds_what_was_drawn():
    figure, (curves, bars, picture) = new_panels(2, 3, 3)
    curves.plot([1, 2], [3, 4], label="curve")
    curves.axhline(9)
    grouped_bars(bars, ["V1", "V2"], {"model": [{"value": 5, "standard_error": 1}, {"value": -6}]})
    figure.colorbar(picture.imshow([[7, 8], [9, 10]]))
    table = pd.DataFrame(figure_table(figure))
    assert table.query("kind == 'line'")[["series", "x", "y"]].to_numpy().tolist() == [["curve", 1, 3], ["curve", 2, 4]]
    assert table.query("kind == 'bar'")[["x_name", "y"]].to_numpy().tolist() == [["V1", 5], ["V2", -6]]
    assert table.query("kind == 'interval'")[["y", "y_end"]].to_numpy().tolist() == [[4, 6]]
    assert table.query("kind == 'pixel' and x == 0 and y == 1").value.tolist() == [9]


@pytest.mark.slow
def test_every_figure_of_a_report_is_written_and_can_be_drawn_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = simulated_run(BandedRidge({"a": 2, "b": 2}, n_mixtures=3), geometry=CORTEX.at(np.arange(12)))
    folder = results.save("run", figures="svg")
    names = {file.stem for file in folder.glob("figures/*.svg")}
    assert len(names) == (folder / "report.html").read_text().count("<figure>")
    assert {"bands", "map_unique_a", "map_pearson_r_flat", "map_pearson_r_occipital"} <= names
    assert main(["figures", "folder=run", "width=single", "out=print"]) == 0
    assert {file.stem for file in tmp_path.glob("print/*.pdf")} == names
    table = pd.read_csv("print/map_pearson_r.tsv", sep="\t")
    np.testing.assert_allclose(table["Pearson r"], results.voxels["pearson_r"], 1e-6)
    assert set(table.data) == {"simulated"}
    results.save("run", overwrite=True)
    assert not list(folder.glob("figures/*"))


def test_a_wrong_format_is_refused_before_the_work(tmp_path, capsys):
    assert main(["fit", "figures=jpg", "data=arrays", "data.stimuli=a", "data.responses=b", f"out={tmp_path}"]) == 1
    assert "must be one of pdf, svg, png" in capsys.readouterr().err


def test_a_model_keeps_its_colour_in_any_order_and_after_saving(tmp_path):
    def colours(result, name):
        (legend,) = result.figures()[name].legends
        handles = [each.get_facecolor() if name == "above" else each.get_color() for each in legend.legend_handles]
        return {text.get_text(): to_hex(colour) for text, colour in zip(legend.texts, handles, strict=True)}

    runs = {
        name: [simulated_run(Ridge(), slice(n), seed=seed) for seed in range(3)] for name, n in (("b", 2), ("a", 4))
    }
    compared = brainenc.compare({name: runs[name][0] for name in "ab"})
    expected = colours(brainenc.group(runs), "scores")
    assert expected == colours(compared, "above") == colours(brainenc.open_result(compared.save(tmp_path)), "above")
    assert colours(brainenc.group(runs, colours={"a": "teal"}), "scores")["a"] == "#008080"


def test_a_flat_map_shows_every_vertex_of_the_cortex_with_the_occipital_poles_inward():
    from brainenc.data.brain.anatomy import fsaverage5

    shown = Brain(CORTEX, view="flat")._canvas._picture.columns
    assert len(np.unique(shown)) > 0.9 * 1284  # the medial wall is cut away
    for side, first, inward in (("lh", 0, 1), ("rh", 642, -1)):
        _, forward, upward = fsaverage5("infl", side)[0][:642].T
        rows, columns = np.nonzero((shown >= first) & (shown < first + 642))
        vertices = shown[rows, columns] - first
        assert np.corrcoef(-inward * columns, forward[vertices])[0, 1] > 0.7
        assert np.corrcoef(-rows, upward[vertices])[0, 1] > 0.6
    with pytest.raises(InputError, match="needs data on a surface"):
        Brain(Geometry.whole("volume", (2, 2, 2)), view="flat")


def test_two_colours_tell_both_values():
    shown = TwoColourMap(np.array([[1, 0, 1, np.nan], [0, 1, 1, 1]]), "r", colours=["red", "blue"], limits=(0, 1))
    np.testing.assert_allclose(shown._painted(4), [[1, 0, 0, 1], [0, 0, 1, 1], [1, 1, 1, 1], [0, 0, 0, 0]])
    assert list(figure_table(Brain(CORTEX.at(np.arange(4))).draw(BrainMap(np.ones(4), "r"))))[-1] == "r"


def test_the_methods_say_what_was_done_and_every_citation_has_its_entry(tmp_path):
    results = simulated_run(Ridge(cv="kfold", n_folds=4))
    folder = results.save(tmp_path / "run")
    text = (folder / "methods.md").read_text()
    for fact in ("simulated", "12 voxels in 2 regions", "by 4-fold cross-validation", "80 stimuli by 5-fold", "Hoerl"):
        assert fact in text
    assert brainenc.open_run(folder).methods == results.methods == text.strip()
    assert "@article{hoerl1970" in (folder / "references.bib").read_text()

    known = set(re.findall(r"^(\w+):", (ROOT / "brainenc/core/references.yaml").read_text(), re.MULTILINE))
    source = " ".join(file.read_text() for file in ROOT.glob("brainenc/**/*.py"))
    assert {key for keys in CITATION.findall(source) for key in re.findall(r"\w+", keys)} | set(
        PAPERS.values()
    ) == known
