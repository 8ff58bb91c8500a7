import json

import numpy as np
import pytest
import torch

from benchmarks.__main__ import SUITES, main
from benchmarks.dense_gabor import layout, wavelet_pair
from benchmarks.harness import Target
from brainenc.check.measures import host_gb, measured


@pytest.mark.filterwarnings("ignore")  # the peers' own, and those about toy data
@pytest.mark.usefixtures("no_report")
@pytest.mark.slow
def test_every_suite_runs_at_toy_size(tmp_path, device):
    assert main(["--size", "toy", "--device", str(device), "--out", str(tmp_path)]) == 0
    results = json.loads((tmp_path / "results.json").read_text())
    if results["skipped"]:
        pytest.skip(f"the others ran, but these suites lack a package: {results['skipped']}")
    assert {row["suite"] for row in results["rows"]} == set(SUITES)
    assert all(row["seconds"] > 0 for row in results["rows"])
    assert (results["targets"], results["versions"]["torch"]) == ([], torch.__version__.partition("+")[0])
    _, folds, _, himalaya, *_ = (row for row in results["rows"] if row["suite"] == "ridge")
    assert folds["accuracy"]["mean r"] == pytest.approx(himalaya["accuracy"]["mean r"], abs=0.01)
    assert all(row["name"] in (tmp_path / "results.md").read_text() for row in results["rows"])
    assert (tmp_path / "results.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(np.isnan(host_gb()), reason="needs Linux")
def test_the_peak_is_that_of_the_call_alone():
    np.ones(40_000_000)
    assert measured(lambda: np.ones(12_500_000).sum(), torch.device("cpu")).peak_gb == pytest.approx(0.1, abs=0.02)


def test_the_needed_arithmetic_counts_the_wavelets_supports():
    from benchmarks.gabor import needed_flops  # its suite needs the peers

    rows = {
        (y, wavelet_pair((32, 32), x, y, 4, 0)[0].reshape(32, 32).any(1).sum()) for x, y, *_ in layout((32, 32), [4])
    }
    assert needed_flops(32, [4]) == 2 * sum(taps for _, taps in rows) * (17 * 32 + 33 * 4)


def test_a_target_that_was_not_measured_is_not_met():
    assert [Target("", value, 2, True).cells()[-1] for value in (1, 3, np.nan)] == ["met", "MISSED", "not measured"]
