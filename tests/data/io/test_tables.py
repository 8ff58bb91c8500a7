import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from brainenc import BrainencWarning, InputError
from brainenc.data import ImageFolder, load_arrays, read_array
from brainenc.data.brain.regions import read_vector
from brainenc.data.loaders.trials import TrialTable
from tests.writers import save_images

VALUES = np.array([[0.5, -1.25, 3], [np.nan, 2e-5, 4], [7.5, 8, -9.125], [1.5, 0, 2.75]])
CLEAN = "0.5,-1.25,3\nnan,2e-5,4\n7.5,8,-9.125\n1.5,0,2.75\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": ("sep=;\nA;B;C\n" + GERMAN).encode(),
    "title and blank rows": ("Betas, subject 1,\n\n,,\nv1,v2,v3\n" + CLEAN.replace("\n", "\n,,\n\n")).encode(),
    "n/a": CLEAN.replace("nan", "N/A").replace("-1", "\u22121").encode(),
    "empty cell": CLEAN.replace("nan", "").encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "matlab ascii": ("  " + CLEAN.replace(",", "   ").replace("\n", "\n  ")).encode(),
    "pandas": pd.DataFrame(VALUES).to_csv().encode(),
    "pandas without index": pd.DataFrame(VALUES).to_csv(index=False).encode(),
    "r": ('"a"\t"b"\t"c"\n' + pd.DataFrame(VALUES, list("1234")).to_csv(sep="\t", header=False, na_rep="NA")).encode(),
    "named rows": pd.DataFrame(VALUES, ["w.png", "x", "y", "z"]).to_csv(header=False).encode(),
}


@pytest.fixture
def write(tmp_path):
    def written(content, name="t.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return written


@pytest.mark.parametrize("form", FORMS)
def test_a_matrix_as_people_save_it(write, form):
    np.testing.assert_array_equal(read_array(write(FORMS[form])), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (("Höhe;b;c\n" + GERMAN).encode("cp1252"), "reads 'Höhe.*Windows-1252"),
        (pd.DataFrame(VALUES).to_csv(header=False), "counts the rows"),
        (pd.DataFrame(VALUES).assign(Run=[1, 1, 2, 2]).set_axis(["a", "b", "c", "Run"], axis=1).to_csv(), "column run"),
        ("1021,1022,2040\n" + CLEAN, "taken for a header"),
    ],
)
def test_a_guess_is_told(write, content, message):
    with pytest.warns(BrainencWarning, match=message):
        np.testing.assert_array_equal(read_array(write(content)), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-1.25", "1.2x"), "line 1: '1.2x'"),
        (CLEAN.replace("8", "1_000"), "line 3: '1_000'"),
        (CLEAN[:-6], "line 4 has 2 cells"),
        (GERMAN.replace("0,5", "1.000"), "one decimal mark"),
        ("a\tb\n1,234\t5\n2,500\t6\n", "decimals or thousands"),
        ("1,5\n2,25\n", "one number or two"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "decimal points"),
        ("0,1\n5,-3\n7,2\n", "header or data"),
        ("name,a,b\nx,1.5,2\nTotal,1.5,2\n", "line 3 is a total"),
        (CLEAN.encode("utf-16-le"), "not UTF-8"),
        ("a,b\n-,-\n1.5,2\n", "line 2 holds only dashes"),
        ("é,b\n1.5,2\n".encode() + b"\xff", "line 3 is not UTF-8"),
        ("\n\n", "empty"),
        ("a,b\nc,d\n", "no column holds numbers"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read_array(write(content))


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    shape=st.tuples(st.integers(2, 50), st.integers(2, 6)),
    seed=st.integers(0, 1000),
    dialect=st.sampled_from([(",", "."), ("\t", "."), (";", "."), (";", ","), ("\t", ",")]),
    header=st.sampled_from([False, True, "names"]),
    index=st.booleans(),
    title=st.sampled_from(["", "Subject 1\n", "Exported 2024-05-06\n\n"]),
    missing=st.sampled_from(["", "n/a", "NaN"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n"]),
)
def test_any_table_that_pandas_writes(
    tmp_path_factory, shape, seed, dialect, header, index, title, missing, encoding, newline
):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "drawn.csv"
    values = rng.standard_normal(shape) * 10.0 ** rng.integers(-6, 6)
    values[rng.integers(shape[0]), rng.integers(shape[1])] = np.nan
    table = pd.DataFrame(values, columns=[f"é{k}" for k in range(shape[1])] if header == "names" else None)
    text = table.to_csv(
        sep=dialect[0], decimal=dialect[1], header=bool(header), index=index and bool(header), na_rep=missing
    )
    path.write_bytes((title + text).replace("\n", newline).encode(encoding))
    with warnings.catch_warnings(action="ignore", category=BrainencWarning):
        np.testing.assert_array_equal(read_array(path), values)


@pytest.mark.parametrize(
    "content", ["V1\nV2\nn/a\nV1\n", "My ROIs\nROI\nV1\nV2\nNA\nV1", ",roi\n0,V1\n1,V2\n2,\n3,V1\n", "V1;V2;n/a;V1\n"]
)
def test_a_column_of_labels(write, content):
    assert read_vector(write(content), 4).tolist() == ["V1", "V2", None, "V1"]


@pytest.mark.parametrize("content", ["1\n1\n2\n2\n3\n", "V1\nV1\nV2\nV2\nV2\n", "run\n1\n2\n2\n", "1\n2\n"])
def test_a_column_of_another_length_is_not_cut_to_fit(write, content):
    with pytest.raises(InputError, match="needs 4"):
        read_vector(write(content), 4)


TRIALS = "image,run,split\nb.png,1,train\nsub/a.png,1,train\nc.png,2,test\ngone.png,2,exclude\n"
TRIALS += "b.png,03,train\nc.png,3,test\n"


@pytest.mark.filterwarnings("ignore:fewer than 3 sets of runs")
@pytest.mark.parametrize(
    "content",
    [
        TRIALS,
        "Trials\n\n" + TRIALS.upper().replace(",", ";").replace("/", "\\"),
        TRIALS.replace(".png", "").replace(",", "\t").replace("test", "Validation").encode("utf-16"),
        "".join(f"{row - 1 if row else ''},{line}\n" for row, line in enumerate(TRIALS.split())),
    ],
)
def test_a_trial_table_pairs_rows_with_images(write, rng, tmp_path, content):
    images, responses = rng.integers(0, 256, (3, 4, 5), dtype=np.uint8), rng.standard_normal((6, 2))
    folder = save_images(tmp_path / "images", images, ["sub/a.png", "b.png", "c.png"])
    np.save(tmp_path / "r.npy", responses)
    data = load_arrays(folder, tmp_path / "r.npy", trials=write(content))
    np.testing.assert_array_equal(data.stimuli[:], images[[1, 0, 1]])
    np.testing.assert_array_equal(data.test_stimuli[:], images[[2, 2]])
    np.testing.assert_array_equal(data.responses, responses[[0, 1, 4]])
    np.testing.assert_array_equal(data.test_responses, responses[[2, 5]])


def test_runs_become_groups_unless_repeats_tie_them_together(write, rng, tmp_path):
    np.savez(tmp_path / "a.npz", s=rng.uniform(size=(6, 3, 4)), r=rng.uniform(size=(8, 2)))

    def load(images):
        rows = "".join(f"{image},{1 + row // 4},{1 + row // 2 % 2}\n" for row, image in enumerate(images))
        return load_arrays(f"{tmp_path}/a.npz:s", f"{tmp_path}/a.npz:r", trials=write("image,session,run\n" + rows))

    data = load([1, 2, 3, 3, 4, 5, 6, 5])
    assert data.groups.tolist() == [0, 0, 1, 1, 2, 2, 2, 2]
    np.testing.assert_array_equal(data.stimuli[:2], np.load(tmp_path / "a.npz")["s"][:2])
    with pytest.warns(BrainencWarning, match="holds out stimuli and not runs"):
        assert load([0, 1, 1, 2, 2, 3, 3, 4]).groups is None
    with pytest.raises(InputError, match="from 0 or from 1"):
        load([1, 2, 3, 3, 4, 5, 1, 5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TRIALS.replace("exclude", "tset"), "line 5 must have train, test or exclude"),
        (TRIALS.replace("exclude", "val"), "validation and test"),
        (TRIALS.replace(",03,", ",n/a,"), "line 6 has no run"),
        (TRIALS.replace("image", "picture"), "no header has a column"),
        (TRIALS.replace("b.png,1", "b,1.png,1"), "line 2 has 4 cells"),
    ],
)
def test_a_faulty_trial_table_is_named(write, content, message):
    with pytest.raises(InputError, match=message):
        TrialTable.read(write(content))


def test_rows_named_after_images_in_another_order_are_matched(write, rng, tmp_path):
    folder = save_images(tmp_path / "i", rng.integers(0, 256, (3, 4, 4), dtype=np.uint8), ["1.png", "2.png", "10.png"])
    table = write("file,a,b\n1.png,0.1,0.2\n10.png,0.5,0.6\n2.png,0.3,0.4\n")
    for data in (load_arrays(folder, table), load_arrays(folder, table, trials=table)):
        assert (data.stimulus_names, data.voxel_info["name"].tolist()) == (["1.png", "10.png", "2.png"], ["a", "b"])
        np.testing.assert_array_equal(data.stimuli[:], ImageFolder(folder)[:][[0, 2, 1]])


def test_flattened_images(write, rng, tmp_path):
    images, colour = rng.integers(0, 256, (7, 3, 4)), rng.uniform(size=(7, 2, 5, 3))
    np.savez(tmp_path / "a.npz", r=rng.uniform(size=(7, 2)), f=images.T.reshape(12, 7), c=colour.reshape(7, -1))
    responses, table = f"{tmp_path}/a.npz:r", write(pd.DataFrame(images.reshape(7, -1)).to_csv())
    np.testing.assert_array_equal(
        load_arrays(f"{tmp_path}/a.npz:f", responses, image_shape=[3, 4], image_order="F").stimuli, images
    )
    loaded = load_arrays(f"{tmp_path}/a.npz:c", responses, image_shape=[2, 5, 3], image_order="C")
    np.testing.assert_array_equal(loaded.stimuli, colour.transpose(0, 3, 1, 2))
    with pytest.warns(BrainencWarning, match="as NumPy does"):
        np.testing.assert_array_equal(load_arrays(table, responses, image_shape=[3, 4]).stimuli, images)
    with pytest.raises(InputError, match="rows of 16 values"):
        load_arrays(table, responses, image_shape=[4, 4])


def test_the_real_flattened_file_needs_only_its_image_shape(real_data):
    from brainenc.data import load_miyawaki

    path, expected = real_data("miyawaki/V1_mean_figure.mat"), load_miyawaki()
    with pytest.warns(BrainencWarning, match="as MATLAB does|other axis"):
        data = load_arrays(f"{path}:I2", f"{path}:R2", image_shape=[10, 10])
    np.testing.assert_array_equal(data.stimuli, expected.stimuli)
    np.testing.assert_array_equal(data.responses, expected.responses)


def test_the_real_gzipped_table(real_data):
    path = real_data("szinte/mask-v1_bold.tsv.gz")
    with pytest.warns(BrainencWarning, match="column time"):
        np.testing.assert_allclose(read_array(path), pd.read_csv(path, sep="\t", index_col=0), rtol=1e-12)


@pytest.mark.parametrize(("stimuli", "responses"), [((9, 8, 8), (8, 3)), ((9, 4, 4), (8, 9)), ((4, 4, 9), (9, 4))])
def test_an_axis_is_not_guessed_for_a_missing_row_or_where_two_fit(tmp_path, stimuli, responses):
    np.savez(tmp_path / "a.npz", s=np.zeros(stimuli), r=np.zeros(responses))
    with pytest.raises(InputError, match="stimuli have shape"):
        load_arrays(f"{tmp_path}/a.npz:s", f"{tmp_path}/a.npz:r")


def test_a_square_test_set_follows_the_training_set(rng, tmp_path):
    arrays = {"s": rng.uniform(size=(9, 2, 2)), "r": rng.uniform(size=(3, 9)), "ts": rng.uniform(size=(3, 2, 2))}
    np.savez(tmp_path / "a.npz", **arrays, tr=(square := rng.uniform(size=(3, 3))))
    s, r, ts, tr = (f"{tmp_path}/a.npz:{name}" for name in ("s", "r", "ts", "tr"))
    with pytest.warns(BrainencWarning, match="other axis"):
        np.testing.assert_array_equal(load_arrays(s, r, test_stimuli=ts, test_responses=tr).test_responses, square.T)
    with pytest.warns(BrainencWarning, match="is square"):
        load_arrays(ts, tr)
