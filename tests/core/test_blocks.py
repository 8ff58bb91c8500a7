import errno

import numpy as np
import pytest
import torch
from torch import nn

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError
from brainenc.core import memory
from brainenc.data import Dataset, load_arrays
from brainenc.features import Precomputed
from brainenc.heads import Lasso, Ridge, SecondOrderContrast
from brainenc.heads.ridge_fitting import RidgeProblem
from brainenc.solvers.ridge import validation as ridge_validation
from brainenc.solvers.sparse import lasso
from tests.every_head import HEADS, assert_same, outcome, problem
from tests.watcher import Watcher

pytestmark = pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("brainenc.core.blocks.MOST_VOXELS", 3)
    monkeypatch.setattr("brainenc.core.blocks.WORTH_KEEPING", 0)


@pytest.fixture
def solved(monkeypatch):
    """The sizes of the blocks that the Lasso has solved. It is interrupted at the block numbered `solved.limit`."""

    class Sizes(list):
        limit = None

    sizes, solve = Sizes(), lasso.LassoProblem.solve

    def counted(self, alphas):
        if len(sizes) == sizes.limit:
            raise KeyboardInterrupt
        sizes.append(len(alphas))
        return solve(self, alphas)

    monkeypatch.setattr(lasso.LassoProblem, "solve", counted)
    return sizes


@pytest.mark.parametrize("name", HEADS)
def test_blocks_of_voxels_give_the_whole_fit(name, monkeypatch):
    x, y = problem(name)
    whole = outcome(HEADS[name]().fit(x, y), x)
    monkeypatch.setattr(
        "brainenc.core.blocks.memory.items_that_fit", lambda bytes_each, room=None: 10**6 if room else 3
    )
    monkeypatch.setattr(memory, "chunks", lambda count, *_: memory.even_slices(count, min(count, 1)))
    assert_same(outcome(HEADS[name]().fit(x, y), x), whole)


@pytest.mark.usefixtures("small_blocks")
def test_an_interrupted_fit_resumes_to_the_same_result(solved, tmp_path):
    x, y = problem("lasso")
    whole = Lasso().fit(x, y).state_dict()
    solved.clear()
    solved.limit = 2
    with brainenc.resources(checkpoints=tmp_path):
        with pytest.raises(KeyboardInterrupt):
            Lasso().fit(x, y)
        solved.limit = None
        torch.testing.assert_close(Lasso().fit(x, y).state_dict(), whole, rtol=0, atol=0, equal_nan=True)
        assert solved == [2, 2, 3]

        damaged, cut, _ = sorted(tmp_path.iterdir())
        content = bytearray(damaged.read_bytes())
        content[content.index(b"\n") + 3] ^= 1
        damaged.write_bytes(content)
        cut.write_bytes(cut.read_bytes()[:200])
        torch.testing.assert_close(Lasso().fit(x, y).state_dict(), whole, rtol=0, atol=0, equal_nan=True)
        assert len(solved) == 5


@pytest.mark.slow
@pytest.mark.usefixtures("small_blocks")
def test_no_other_fit_takes_up_a_checkpoint(tmp_path):
    x, y = problem("lasso")
    y, grid = y[:, :2], {"alphas": [0, 0.01, 0.03, 0.1]}
    fits = [(Lasso, grid, x, y, None), (Lasso, {"alphas": 0.02}, x, y, None), (Lasso, grid, x.square(), y, None)]
    fits += [(Lasso, grid, x, y.flip(1), None), *((Lasso, grid, x, y, np.arange(len(x)) % k) for k in (2, 3))]
    fits += [(SecondOrderContrast, {"n_starts": 1, "c": c, "n": 0.5}, x, y, None) for c in (0, 0.5)]
    for kind, settings, *data in fits:
        expected = kind(**settings).fit(*data).predict(x)
        with brainenc.resources(checkpoints=tmp_path):
            assert torch.equal(kind(**settings).fit(*data).predict(x), expected)
    assert len(list(tmp_path.iterdir())) == len(fits)


@pytest.mark.usefixtures("small_blocks")
def test_a_full_disk_costs_only_the_checkpoints_to_come(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    x, y = problem("lasso")
    with brainenc.resources(checkpoints=tmp_path):
        Lasso().fit(x, y[:, :2])
        before = {path: path.read_bytes() for path in tmp_path.iterdir()}
        monkeypatch.setattr(np, "savez", full_disk)
        with pytest.warns(BrainencWarning, match="No space left"):
            head = Lasso().fit(x, y)
    assert torch.equal(head.predict(x), Lasso().fit(x, y).predict(x))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before != {}


class Cramped(nn.Linear):
    """A layer on a device that has room for so many stimuli."""

    def __init__(self, room, error=None):
        torch.manual_seed(0)
        super().__init__(5, 4)
        self.room, self.error, self.n_failures = room, error or torch.OutOfMemoryError("CUDA out of memory"), 0

    def forward(self, batch):
        if len(batch) > self.room:
            self.n_failures += 1
            raise self.error
        return super().forward(batch).tanh()


@pytest.mark.parametrize("error", [None, RuntimeError("MPS backend out of memory"), MemoryError()])
def test_a_batch_that_exhausts_memory_is_halved(rng, error):
    x, y = rng.standard_normal((2, 50, 5))
    model = EncodingModel(Cramped(7, error), Ridge()).fit(x, y)
    assert model.features.n_failures == 3  # at 50, 25 and 13, and not again
    torch.testing.assert_close(model.predict(x), EncodingModel(Cramped(50), Ridge()).fit(x, y).predict(x))


def test_halving_ends_at_one_stimulus_and_hides_no_other_error(rng):
    x, y = rng.standard_normal((2, 50, 5))
    with pytest.raises(torch.OutOfMemoryError):
        EncodingModel(Cramped(0), Ridge()).fit(x, y)
    with pytest.raises(RuntimeError, match="shapes"):
        EncodingModel(broken := Cramped(7, RuntimeError("shapes differ")), Ridge()).fit(x, y)
    assert broken.n_failures == 1


@pytest.mark.slow
def test_fine_tuning_goes_on_in_halves(rng):
    x = rng.standard_normal((100, 5))
    y = np.tanh(x @ rng.standard_normal((5, 3))) + 0.1 * rng.standard_normal((100, 3))
    cramped, roomy = (brainenc.finetune(EncodingModel(Cramped(room), Ridge()), x, y, max_steps=3) for room in (9, 100))
    assert roomy.info["finetuning"]["improved"]
    torch.testing.assert_close(cramped.predict(x), roomy.predict(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "owner", "method"), [("ridge", ridge_validation.Projection, "of"), ("lasso", lasso.LassoProblem, "solve")]
)
def test_a_block_of_voxels_that_exhausts_memory_is_halved(name, owner, method, monkeypatch):
    monkeypatch.setattr(RidgeProblem, "_is_cheaper_from_sums", lambda *arguments: False)
    x, y = problem(name)
    whole, inner, budgets = outcome(HEADS[name]().fit(x, y), x), getattr(owner, method), []

    def cramped(first, second):
        budgets.append(memory.budget())
        if (first.shape[1] if name == "ridge" else len(second)) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return inner(first, second)

    monkeypatch.setattr(owner, method, cramped)
    assert_same(outcome(HEADS[name]().fit(x, y), x), whole)
    assert budgets[:3] == [memory.BUDGET, memory.BUDGET // 2, memory.BUDGET // 4]


@pytest.mark.parametrize("n", [30, 420])  # in float64, and in float32
def test_only_outputs_grow_with_the_voxels(rng, n):
    x, y = rng.standard_normal((n, 500), np.float32), rng.standard_normal((n, 2_000_000 // n), np.float32)
    with brainenc.resources(memory="1MB"), Watcher() as watcher:
        Ridge(1000).fit(x, y)
    assert [size for size in watcher.allocated if size > 3e6] == [4 * (n - 1) * y.shape[1]]


@pytest.mark.slow
def test_large_files_are_fitted_from_disk(rng, tmp_path):
    x, y = rng.standard_normal((60, 5000), np.float32), rng.standard_normal((60, 5000), np.float32)
    np.save(tmp_path / "x.npy", x)
    np.save(tmp_path / "y.npy", y)
    expected = brainenc.analyse(EncodingModel(Precomputed(), Ridge(10)), Dataset(x, y), n_folds=2).voxels
    with brainenc.resources(memory="1MB"):
        data = load_arrays(tmp_path / "x.npy", tmp_path / "y.npy")
        found = brainenc.analyse(EncodingModel(Precomputed(), Ridge(10)), data, n_folds=2).voxels
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
    np.load(tmp_path / "y.npy", mmap_mode="r+")[0, 0] = 99
    assert data.responses[0, 0] == 99


def test_a_large_file_is_z_scored_in_memory(rng, tmp_path):
    y = 3 + 2 * rng.standard_normal((60, 5000), np.float32)
    np.save(tmp_path / "x.npy", y[:, :4])
    np.save(tmp_path / "y.npy", y)
    with brainenc.resources(memory="1MB"):
        data = load_arrays(tmp_path / "x.npy", tmp_path / "y.npy", zscore_runs=True)
    np.testing.assert_allclose(data.responses, (y - y.mean(0)) / y.std(0), atol=1e-5)


@pytest.mark.parametrize(("text", "size"), [("2GB", 2 * 10**9), ("1.5 gib", 3 << 29), ("500M", 5 * 10**8), (4e6, 4e6)])
def test_the_budget_holds_within_the_block_alone(text, size):
    with brainenc.resources(memory=text), brainenc.resources():
        assert memory.budget() == size
    assert memory.budget() == memory.BUDGET


@pytest.mark.parametrize("value", [8, "8", "lots", "2Gbit", "1,5GB", -1e9, True, float("nan"), float("inf"), [1]])
def test_an_unclear_budget_is_refused(value):
    with pytest.raises(InputError, match="with its unit"), brainenc.resources(memory=value):
        pass
