"""himalaya and pymoten, on their own GPU back ends when brainenc is on a GPU."""

import contextlib
import io
from typing import Any

import himalaya.backend
import moten
import numpy as np
import torch
from himalaya.kernel_ridge import KernelRidgeCV
from sklearn.model_selection import KFold

from benchmarks.harness import Bench
from brainenc.core.arrays import to_numpy
from brainenc.features import GaborPyramid

ALPHAS = np.logspace(1, 7, 20)

HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"
RidgeSettings = tuple[str, int | None, int]


def torch_backend(device: torch.device) -> str:
    return "torch" if device.type == "cpu" else f"torch_{device.type}"


def himalaya_ridge(train: Any, responses: Any, test: Any, settings: RidgeSettings) -> np.ndarray:
    """`settings` are the back end, and the voxels and penalties in a batch."""
    himalaya.backend.set_backend(settings[0])
    solver = {"n_targets_batch": settings[1], "n_alphas_batch": settings[2]}
    model = KernelRidgeCV(ALPHAS, cv=KFold(5), fit_intercept=True, solver_params=solver, warn=False)
    return to_numpy(model.fit(train, responses).predict(test))


def fastest_himalaya(bench: Bench, train: Any, test: Any) -> RidgeSettings:
    batches: list[tuple[int | None, int]] = [(None, 2), (256, 20), (512, 5), (1024, 5)]
    settings: list[RidgeSettings] = [("numpy", 1024, 5), *((torch_backend(bench.device), *batch) for batch in batches)]
    return bench.fastest(lambda setting: himalaya_ridge(train, bench.work.responses, test, setting), settings)


class Pymoten:
    """A static pyramid, as near to brainenc's wavelets as its settings allow, for the workload's images."""

    def __init__(self, bench: Bench) -> None:
        images = bench.work.images
        side = bench.work.size.side
        self.frequencies = [round(frequency) for frequency in GaborPyramid(side).frequency.tolist()]
        self.images = images - bench.work.split(images)[0].mean()
        self._backend = torch_backend(bench.device)
        # Its torch back ends build float64 filters wherever there is float64, and take no other images.
        self._torch_images = self.images.astype(np.float32 if bench.device.type == "mps" else np.float64)
        moten.backend.set_backend("numpy")
        self._pyramid = moten.pyramids.MotionEnergyPyramid(
            (side, side),
            stimulus_fps=1,
            temporal_frequencies=[0],
            filter_temporal_width=1,
            max_temp_env=np.inf,
            spatial_frequencies=self.frequencies,
            spatial_directions=list(22.5 * np.arange(8)),
            sf_gauss_ratio=0.5622,
            max_spatial_env=0.6,
            filter_spacing=1.78,
        )
        self.n_filters = self._pyramid.nfilters
        quadrature = self._pyramid.get_filter_spatial_quadrature
        self._lengths = np.array([np.linalg.norm(quadrature(k)) for k in range(self.n_filters)], np.float32)
        self.batch_size = bench.fastest(lambda size: self._batched(4, size), [128, 256, 512, 1024])

    def features(self) -> np.ndarray:
        """By its fastest route. Its wavelets get the length of ours before their responses are compressed."""
        return np.log1p(to_numpy(self._batched(1, self.batch_size)) * (2**0.5 / self._lengths))

    def default_route(self, step: int) -> Any:
        """For every so many filters."""
        return self._project("numpy", self._pyramid.project_stimulus, self.images, step)

    def _batched(self, step: int, size: int) -> Any:
        method = self._pyramid.project_stimulus_batched
        return self._project(self._backend, method, self._torch_images, step, batch_size=size)

    def _project(self, backend: str, method: Any, images: np.ndarray, step: int, **options: Any) -> Any:
        stimulus = moten.backend.set_backend(backend).asarray(images)
        with contextlib.redirect_stderr(io.StringIO()):  # its progress bar
            return method(stimulus, filters=self._pyramid.filters[::step], output_nonlinearity=lambda x: x, **options)
