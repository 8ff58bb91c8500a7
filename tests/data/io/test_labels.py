import gzip
import json

import numpy as np
import pytest

from brainenc import InputError
from brainenc.data import Dataset, ObjectCounts, load_arrays, read_cocostuff, read_labels, scramble
from brainenc.data.io.label_files import read_synonyms

LONG = "scene,object\nb,car\nb,car\nb,café\na,road sign\nc,\n"
COCO = {
    "images": [{"id": 9, "file_name": "b"}, {"id": 2, "file_name": "a"}, {"id": 4, "file_name": "c"}],
    "categories": [{"id": 90, "name": "road sign"}, {"id": 3, "name": "car"}, {"id": 7, "name": "café"}],
    "annotations": [{"image_id": i, "category_id": c} for i, c in ((2, 90), (9, 3), (9, 7), (9, 3))],
}
FILES = {
    "one row an object": LONG.encode(),
    "with counts": "object,Image ID,count\ncar,b,2\ncafé,b,1.0\nroad sign,a,1\nn/a,c,n/a\n".encode(),
    "one row a scene": "scene\tobjects\nb\tcar; car; café\na\troad sign\nc\n".encode(),
    "an unquoted list": "scene,objects\nb,car,car,café\na,road sign,,\nc,,,\n".encode(),
    "a list from Python": ",scene,labels\n0,b,\"['car', 'car', 'café']\"\n1,a,['road sign']\n2,c,[]\n".encode(),
    "a matrix": "Unnamed: 0;scene;road sign;car;café\n0;b;0;2,0;1\n1;a;1;;0\n2;c;0;0;0\n".encode(),
    "coco": json.dumps(COCO).encode(),
    "a mark, a title and blank rows": ("Labels, second pass\r\n\r\n" + LONG.replace("\n", "\r\n,\r\n")).encode(
        "utf-8-sig"
    ),
    "carriage returns alone": LONG.replace("\n", "\r").encode(),
    "utf-16": LONG.replace(",", "\t").encode("utf-16"),
    "case and spaces": LONG.replace("scene,object", " Scene , OBJECT").replace("road sign", "Road  Sign ").encode(),
    "decomposed accents": LONG.replace("é", "e\u0301").encode(),
    "a fence and exponents": "```\nscene,car,café,road sign\nb,2.000e+00,1,0\na,0,0,1\nc,0,0,0\n```\n".encode(),
    "gzip": gzip.compress(LONG.encode(), mtime=0),
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="labels.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("kind", FILES)
def test_every_layout_gives_the_same_counts(write, kind):
    scenes = read_labels(write(FILES[kind]))
    assert (scenes.labels, scenes.names) == (["café", "car", "road sign"], ["b", "a", "c"])
    np.testing.assert_array_equal(scenes, [[1, 2, 0], [0, 0, 1], [0, 0, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG.encode("cp1252"), "line 4 is not UTF-8"),
        (LONG.encode("utf-16-le"), "not UTF-8"),
        (gzip.compress(LONG.encode(), mtime=0)[:-9], "truncated"),
        ("b,car\na,road\n", "no header names a scene column"),
        ("scene,object\nb,car,road\n", "line 2 has 3 cells"),
        ("scene,object\n,car\n", "line 2 names no scene"),
        ('scene,object\nb,"car\na,road\n', "check its quotes"),
        ("scene,object\nb,\n", "no scene holds any object"),
        ("scene,thing\nb,car\n", "'car' is not a count.*name one `object`"),
        ("scene,car\nb,-1\n", "'-1' is not a count"),
        ("scene;car\nb;1.000\n", "'1.000' is not a count"),
        ("scene,car,Car\nb,1,1\n", "same label: car"),
        ("scene,car,label\nb,1,1\n", "could be labels or counts"),
        ("scene,objects\nb,car\nb,road\n", "scene b has several rows"),
        (json.dumps(COCO).replace('"car"', "null"), "label is None"),
        ('{"images": [', "not valid JSON"),
        ('{"images": []}', "not COCO's instances format"),
        (json.dumps(COCO | {"images": COCO["images"][1:]}), "does not list"),
    ],
)
def test_mistakes_are_named(write, content, message):
    with pytest.raises(InputError, match=f"labels.csv.*{message}"):
        read_labels(write(content))


def test_trials_are_picked_by_name_and_a_test_set_is_matched_by_label(write, tmp_path):
    np.save(tmp_path / "r.npy", np.zeros((3, 2)))
    files = {"test_stimuli": write("scene,objects\nx,zebra;car\ny,café\nz,car\n", "test.csv")}
    files |= {"scenes": write("scene\na\nb\na\n", "order.txt"), "test_responses": tmp_path / "r.npy"}
    data = load_arrays(write(LONG), tmp_path / "r.npy", **files)
    assert data.stimulus_names == ["a", "b", "a"]
    assert data.stimuli.labels == data.test_stimuli.labels == ["café", "car", "road sign", "zebra"]
    np.testing.assert_array_equal(data.stimuli[:2], [[0, 0, 1, 0], [1, 2, 0, 0]])
    np.testing.assert_array_equal(data.test_stimuli[0], [0, 1, 0, 1])
    with pytest.raises(InputError, match="lacks: d"):
        read_labels(write(LONG), write("a\nd\n", "order.txt"))
    with pytest.raises(InputError, match="list of labels"):
        Dataset(ObjectCounts.from_lists(["car"]), [1])


def test_synonyms_are_followed_to_their_end(write):
    assert read_synonyms(write("Synonyms\nlabel;counts as\nTaxi;auto\nauto;car\ncar;car\n")) == {
        "taxi": "car",
        "auto": "car",
    }
    for content, message in (("a,b\nb,a\n", "circle"), ("a,b\na,c\n", "both"), ("a,b\nc\n", "line 2 must hold two")):
        with pytest.raises(InputError, match=message):
            read_synonyms(write(content))


def test_scrambling_keeps_the_margins_and_removes_co_occurrence(rng):
    kitchen = rng.uniform(size=(600, 1)) < 0.5
    counts = rng.poisson(0.4, (600, 30)) * (kitchen == (np.arange(30) < 15))
    null = scramble(counts)
    np.testing.assert_array_equal(null.sum(0), counts.sum(0))
    np.testing.assert_array_equal((null > 0).sum(1), (counts > 0).sum(1))
    real, shuffled = (np.corrcoef(own[:, :15].sum(1), own[:, 15:].sum(1))[0, 1] for own in (counts, null))
    assert real < -0.7 < -0.4 < shuffled


def test_the_real_labels_are_read_with_their_offset(real_data):
    real_data("cocostuff")
    scenes = read_cocostuff()
    assert scenes.shape == (4172, 171)
    assert {"car", "truck", "stop sign"} < {scenes.labels[k] for k in scenes[2].nonzero()[0]}
