import gc
import os
import re
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_limits

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers, and the programs that they start, share the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    threadpool_limits(1)

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` loads only the files with such tests, since others need packages that a GPU machine may lack."""
    if config.option.markexpr.split(" and ")[0] == "gpu" and collection_path.match("test_*.py"):
        return not re.search(r"def test_\w+\([^)]*\bdevice\b", collection_path.read_text(encoding="utf-8")) or None
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "device" in item.fixturenames:
            item.add_marker(pytest.mark.gpu)


def pytest_collection_finish():
    gc.freeze()  # or each collection walks all of torch and Lightning again
    gc.set_threshold(50_000)


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def seeded_torch():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def unpainted_figures(request, monkeypatch):
    """Figures are built in every test, but painting them takes half of a small run, so only marked tests do."""
    if request.node.get_closest_marker("paints") is None:
        monkeypatch.setattr("brainenc.report.page.data_uri", lambda figure: "data:image/png;base64,")


@pytest.fixture
def no_report(monkeypatch):
    """For runs whose report another test covers."""
    monkeypatch.setattr("brainenc.report.reports.render_report", lambda *arguments: "")


@pytest.fixture
def real_data():
    """Finds a file under BRAINENC_DATA. Without it the test is skipped, except in CI."""

    def find(relative_path):
        folder = os.environ.get("BRAINENC_DATA")
        if folder and (Path(folder) / relative_path).exists():
            return Path(folder) / relative_path
        give_up = pytest.fail if folder and os.environ.get("CI") == "true" else pytest.skip
        give_up(f"needs {relative_path} under BRAINENC_DATA")

    return find


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The address of a loopback server of `tmp_path`."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def small_chunks(monkeypatch):
    """Makes every chunked loop take many turns."""
    monkeypatch.setattr("brainenc.core.memory.BUDGET", 20_000)
    monkeypatch.setattr("brainenc.core.memory.CACHE_BUDGET", 5_000)
