import os
import warnings

import pytest
import torch
from torch import nn

from brainenc import EncodingModel, finetune
from brainenc.core import devices
from brainenc.heads import Ridge


def switches():
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    return matmul.fp32_precision, cudnn.conv.fp32_precision, cudnn.benchmark, cudnn.deterministic


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="reads the switches of torch 2.9 and later")
@pytest.mark.parametrize("way", ["older", "newer"])
def test_tf32_is_off_during_the_work_and_as_it_was_afterwards(way, rng, monkeypatch):
    seen, eigh = set(), torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: seen.add(("head", *switches())) or eigh(matrix))
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    features = nn.Identity()
    features.register_forward_hook(lambda *_: seen.add(("features", *switches())))
    try:
        if way == "older":
            torch.set_float32_matmul_precision("high")
        else:
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        EncodingModel(features, Ridge()).fit(*rng.standard_normal((2, 20, 3)))
        assert switches() == ("tf32", "tf32", True, False)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {(part, "ieee", "ieee", False, True) for part in ("features", "head")}


@pytest.mark.parametrize("error", [torch.linalg.LinAlgError, NotImplementedError])
def test_eigh_has_a_fallback_that_reads_the_lower_triangle(error, monkeypatch):
    def failing(matrices):
        raise error("no")

    factors = torch.randn(3, 6, 4)
    matrices = factors @ factors.mT
    expected = torch.linalg.eigvalsh(matrices)
    monkeypatch.setattr(torch.linalg, "eigh", failing)
    eigenvalues, vectors = devices.eigh(matrices.tril())
    torch.testing.assert_close(eigenvalues, expected)
    torch.testing.assert_close(vectors * eigenvalues[:, None] @ vectors.mT, matrices)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_ordered_sum_equals_index_add_with_its_gradient(axis, device):
    values, index = (
        torch.randn(5, 5, 5, device=device, requires_grad=True),
        torch.tensor([3, 0, 3, 3, 1], device=device),
    )
    sums = [add(torch.ones_like(values), axis, index, values) for add in (devices._add_in_order, torch.index_add)]
    torch.testing.assert_close(*sums)
    torch.testing.assert_close(*(torch.autograd.grad(own.square().sum(), values) for own in sums))


@pytest.mark.parametrize(("n", "side"), [(7, 3), (14, 4), (8, 4), (5, 5), (28, 5)])
def test_average_pooling_equals_the_adaptive_one(n, side):
    maps = torch.randn(2, 3, n, n)
    torch.testing.assert_close(devices.average_pooled(maps, side), nn.functional.adaptive_avg_pool2d(maps, side))


def readable_switches():
    backends = torch.backends
    readers = {
        "matmul": torch.get_float32_matmul_precision,
        "cublas": lambda: backends.cuda.matmul.allow_tf32,
        "cudnn": lambda: backends.cudnn.allow_tf32,
    }
    values = {"newer": [switch.fp32_precision for switch in devices._precision_switches()]}
    for name, read in readers.items():
        try:
            values[name] = read()
        except RuntimeError:
            values[name] = "refused"
    return values


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="reads the switches of torch 2.9 and later")
@pytest.mark.parametrize("owner", ["nothing", "cublas", "cudnn", "everything"])
def test_both_sets_of_switches_agree_during_the_work_and_are_restored(owner):
    backends = torch.backends
    changes = {
        "nothing": (backends.cudnn, "benchmark", False),
        "cublas": (backends.cuda.matmul, "allow_tf32", True),
        "cudnn": (backends.cudnn, "allow_tf32", False),
        "everything": (backends, "fp32_precision", "tf32"),
    }
    with devices.true_float32():  # puts back whatever the change below leaves behind
        for switch in devices._precision_switches():
            switch.fp32_precision = "none"
        backends.cudnn.allow_tf32 = True
        holder, name, value = changes[owner]
        usual = getattr(holder, name)
        try:
            setattr(holder, name, value)
            before = readable_switches()
            with devices.true_float32():
                assert readable_switches() == {
                    "newer": ["ieee"] * 6,
                    "matmul": "highest",
                    "cublas": False,
                    "cudnn": False,
                }
            assert readable_switches() == before
        finally:
            setattr(holder, name, usual)
        assert backends.mkldnn.matmul.fp32_precision == "none"  # it follows the general switch again


def test_a_deterministic_trainer_leaves_torch_as_it_was(rng, monkeypatch):
    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG", raising=False)
    model = EncodingModel(nn.Linear(3, 2), Ridge())
    with warnings.catch_warnings(action="ignore"):  # the responses are noise
        tuned = finetune(
            model, *rng.standard_normal((2, 60, 3)), max_steps=1, validation="split", trainer={"deterministic": True}
        )
    assert tuned.info["finetuning"]["curves"] is not None
    assert not torch.are_deterministic_algorithms_enabled()
    assert "CUBLAS_WORKSPACE_CONFIG" not in os.environ
