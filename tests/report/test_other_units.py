"""A report on neurons or electrodes never calls them voxels."""

import dataclasses
import re

import numpy as np
import pytest
from matplotlib.text import Text

import brainenc
from brainenc.data import Dataset
from brainenc.features import Concatenate, GaborPyramid, Maps, Pixels
from brainenc.heads import BandedRidge, Lasso, PopulationReceptiveField, PriorRidge, Ridge, StackedRidge

NOT_PROSE = re.compile(r"<(script|style|pre|code)\b.*?</\1>|<[^>]*>|voxels\.tsv", re.DOTALL)


def joined():
    return Concatenate(gabor=GaborPyramid(), pixels=Pixels())


MODELS = {
    "bands": lambda: brainenc.EncodingModel(joined(), BandedRidge(n_mixtures=3)),
    "stacking": lambda: brainenc.EncodingModel(joined(), StackedRidge()),
    "prior": lambda: brainenc.EncodingModel(GaborPyramid(), PriorRidge()),
    "sparsity": lambda: brainenc.EncodingModel(Pixels(), Lasso()),
    "fields": lambda: brainenc.EncodingModel(Maps(), PopulationReceptiveField()),
}


@pytest.fixture
def electrodes(rng):
    images = rng.random((120, 8, 8), np.float32)
    signal = images[:, 3:5, 3:5].sum((1, 2))[:, None]
    return Dataset(images, signal + 0.2 * rng.normal(size=(120, 4)), unit="electrode", simulated=True)


@pytest.fixture
def words_in(monkeypatch, tmp_path):
    """Gives all that a result shows: its summary, its report's prose, and the text of its figures."""
    drawn = []
    monkeypatch.setattr("brainenc.report.page.data_uri", lambda figure: drawn.append(figure) or "")

    def of(result):
        page = (result.save(tmp_path / "out", overwrite=True) / "report.html").read_text()
        prose = NOT_PROSE.sub(" ", page + result._repr_html_())
        captions = re.findall(r'alt="([^"]*)"', page)
        labels = [text.get_text() for figure in drawn for text in figure.findobj(Text)]
        return " ".join([repr(result), prose, *captions, *labels])

    return of


def stray(words):
    return re.findall(r".{0,30}\b(?:[Vv]oxels?|a electrode)\b.{0,30}", words)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")
@pytest.mark.parametrize("kind", MODELS)
def test_each_section_uses_the_word(kind, electrodes, words_in):
    results = brainenc.analyse(MODELS[kind](), electrodes, n_folds=2)
    assert results.metrics[kind]
    words = words_in(dataclasses.replace(results, provenance=dataclasses.replace(results.provenance, warnings=[])))
    assert "4 electrodes" in words
    assert not stray(words)


@pytest.mark.slow
def test_each_page_uses_the_word(electrodes, words_in, tmp_path):
    features = {"gabor": GaborPyramid(), "pixels": Pixels()}
    runs = {name: brainenc.analyse(brainenc.EncodingModel(of, Ridge()), electrodes) for name, of in features.items()}
    probed = brainenc.probe_run(runs["gabor"])
    for result in (brainenc.inspect(electrodes), brainenc.compare(runs), probed):
        words = words_in(result)
        assert "electrodes" in words
        assert not stray(words)
    assert not stray(repr(electrodes) + repr(runs["gabor"].model))


def test_a_region_that_is_called_voxel_keeps_its_name(electrodes):
    assert "voxel set (4)" in repr(dataclasses.replace(electrodes, rois=["voxel set"] * 4))
