"""The two-layer sparse coding model of Güçlü and van Gerven (2014)."""

import copy
import dataclasses
import os
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from brainenc.core import archive
from brainenc.core.arrays import as_tensor, cast_like, to_device
from brainenc.core.blocks import on_first_process
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import InputError, flag, one_of, optional, warn, whole_number
from brainenc.core.files import PathLike
from brainenc.core.memory import by_rows, cache_chunks, empty
from brainenc.core.module import device_of, mark_tuned, tuned_on
from brainenc.core.tracing import is_traced
from brainenc.data.images import image_size_of, luminance
from brainenc.data.patches import count_shared_images, folder_patches, folder_sizes, stimulus_patches
from brainenc.data.stimuli import StimulusArray, as_stimuli
from brainenc.evaluation import Diagnostic, ScoredModel
from brainenc.evaluation.cells import describe_cells
from brainenc.features.base import ImageFeatures, ParameterRule
from brainenc.features.coder_layout import choose_grid, choose_pooling, default_patch_size
from brainenc.solvers.images.sparse_coding import POOLINGS, Pooling
from brainenc.solvers.images.whitening import PrincipalComponents
from brainenc.solvers.map_stack import MapStack
from brainenc.training.plan import TrainingPlan

OUTPUTS = ("log_energy", "linear", "log_abs")
CONTRAST_FLOOR = 0.01  # of the mean patch variance; keeps flat patches from being magnified into noise


class SparseCoder(ImageFeatures):
    """Simple cells s = Wz of whitened patches z, and complex cells log(1 + Hs²), with W learned without labels.

    Outputs are ordered by cell, then by the patch's row (from the top) and column. Once fitted, the coder takes
    images of any size that holds a patch.

    Args:
        patch_size: pixels. By default 32, or about a quarter of the side of images under 128 px.
        grid_size: there are grid_size² cells, and as many principal components are kept. By default 25, or fewer
            for small patches and for patches of low rank.
        max_steps: of training; by default 1,500 for "adam" and 300 for "paper".
        pooling: "topographic" (neighbourhoods on a torus), "isa" (disjoint subspaces) or "none" (ICA).
        pool_size: the neighbourhood's side (5 on the paper's grid), or the cells in a subspace.
        output: "log_energy" log(1 + Hs²), or the controls "linear" s and "log_abs" log(1 + `|s|`).
        stride: pixels between patches; by default they just touch.
        remove_mean, normalise_contrast: of each patch, before whitening. The paper mentions neither.
        n_patches: random patches to learn from.
        images: a folder of unlabelled images to learn from, instead of the stimuli that `fit` is given.
        shorter_side: pixels to scale that folder's images to; by default they keep their sizes.
        optimizer: "adam" (`StiefelAdam` on mini-batches) or "paper" (`StiefelLineSearch` on all patches).
        batch_size, learning_rate: for "adam". The rate is the starting one, and falls to zero.
        seed: for the patches, the starting weights and the batches.
        checkpoints: a folder in which training saves its progress, and from which the same training resumes.

    After `fit`: the parameter `weights` (W), `whitening`, `losses` at each step, and three views of the cells as
    patches: `filters`, `receptive_fields` and `whitened_fields`.

    Example:
        >>> coder = SparseCoder(patch_size=4, max_steps=5, n_patches=500).fit(images)
        >>> coder.filters.shape
        torch.Size([9, 4, 4])
    """

    patch_mean: Tensor
    whitening: Tensor
    contrast_floor: Tensor
    losses: Tensor

    def __init__(
        self,
        patch_size: int | None = None,
        grid_size: int | None = None,
        max_steps: int | None = None,
        *,
        pooling: str = "topographic",
        pool_size: int | None = None,
        output: str = "log_energy",
        stride: int | None = None,
        remove_mean: bool = False,
        normalise_contrast: bool = False,
        n_patches: int = 50_000,
        images: PathLike | None = None,
        shorter_side: int | None = None,
        optimizer: str = "adam",
        batch_size: int = 2048,
        learning_rate: float = 0.8,
        seed: int = 0,
        checkpoints: PathLike | None = None,
    ) -> None:
        super().__init__()

        self._patch_size = optional(whole_number, "patch_size", patch_size, 2)
        self._grid_size = optional(whole_number, "grid_size", grid_size)
        self._pooling = one_of("pooling", pooling, POOLINGS)
        self._pool_size = optional(whole_number, "pool_size", pool_size)
        self.output = one_of("output", output, OUTPUTS)
        self.stride = optional(whole_number, "stride", stride)
        self.remove_mean = flag("remove_mean", remove_mean)
        self.normalise_contrast = flag("normalise_contrast", normalise_contrast)
        self.n_patches = whole_number("n_patches", n_patches, minimum=2)
        self.images = None if images is None else os.fspath(images)
        self.shorter_side = optional(whole_number, "shorter_side", shorter_side)
        self.plan = TrainingPlan(optimizer, max_steps, batch_size, learning_rate, seed)
        self.checkpoints = None if checkpoints is None else Path(checkpoints).expanduser()
        if self._grid_size is not None:
            choose_pooling(self._pooling, self._grid_size, self._pool_size)
        self.weights = nn.Parameter(torch.empty(0, dtype=torch.float32))
        self._reserve("patch_mean", "whitening", "contrast_floor", "losses")
        # True once W came from other images than the stimuli, so that `fit` only adapts to their pixel scale.
        self.register_buffer("keeps_weights", torch.tensor(False))

    def methods_text(self, voxel: str) -> str:
        return (
            "Features were the responses of a topographic sparse coder [@guclu2014], which had been learned without "
            f"labels from image patches of {self.patch_size} x {self.patch_size} pixels."
        )

    def settings(self) -> dict[str, Any]:
        chosen = {name: getattr(self, f"_{name}") for name in ("patch_size", "grid_size", "pooling", "pool_size")}
        names = ("output", "stride", "remove_mean", "normalise_contrast", "n_patches", "images", "shorter_side")
        return chosen | self._attributes(*names) | dataclasses.asdict(self.plan)

    @property
    def patch_size(self) -> int:
        """The side of a patch in pixels, once fitted."""
        return round(self._learned_whitening().shape[1] ** 0.5)

    @property
    def grid_size(self) -> int:
        """The side of the grid of cells, once fitted."""
        return round(len(self._learned_whitening()) ** 0.5)

    @property
    def pooling(self) -> Pooling:
        """How simple cells are pooled into complex ones, H."""
        return choose_pooling(self._pooling, self.grid_size, self._pool_size)

    @property
    def filters(self) -> Tensor:
        """(n_cells, patch_size, patch_size); a simple cell's response is its filter's product with a centred patch."""
        return (self.weights @ self._learned_whitening().to(self.weights)).unflatten(1, (self.patch_size, -1))

    @property
    def receptive_fields(self) -> Tensor:
        """(n_cells, patch_size, patch_size), the inverse weights; the patch that drives one simple cell alone, to 1."""
        whitening = self._learned_whitening().to(self.weights)
        dewhitening = whitening / whitening.square().sum(1, keepdim=True)  # its rows are orthogonal
        return (self.weights @ dewhitening).unflatten(1, (self.patch_size, -1))

    @property
    def whitened_fields(self) -> Tensor:
        """(n_cells, patch_size, patch_size); the filters as they act on a patch whose spectrum was flattened in place.

        They lie halfway between `filters`, whose noise is fine-grained, and `receptive_fields`, whose noise is coarse.
        """
        axes = nn.functional.normalize(self._learned_whitening().to(self.weights), dim=1)
        return (self.weights @ axes).unflatten(1, (self.patch_size, -1))

    def fit(self, stimuli: Any = None) -> Self:
        """Learn the cells, and take the stimuli's pixel scale.

        Args:
            stimuli: images (n, height, width) to learn from. With a folder as `images` they give only the scale, and
                may be None.

        Returns:
            This model, fitted.
        """
        if stimuli is None:
            if self.images is None:
                raise InputError("give fit some images, or give SparseCoder a folder as images")
            self.pixel_statistics = self._learn_from_folder(None)
            return self
        stimuli = as_stimuli(stimuli)
        self.prepare(stimuli.shape)
        statistics = self._measure_pixels(stimuli)
        if not self.keeps_weights:
            size = self._patch_size or default_patch_size(*image_size_of(stimuli.shape))
            self._learn(stimulus_patches(stimuli, size, self.n_patches, self.plan.seed), statistics)
        self.pixel_statistics = statistics
        return self

    def prepare(self, shape: tuple[int, ...]) -> None:
        self.check_shape(shape)
        if self.images is not None and not self.keeps_weights:
            self._learn_from_folder(image_size_of(shape))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if is_traced():  # `forward` checks it too, without reading a tensor
            return
        self._require_room(shape, self.patch_size if self.keeps_weights else self._patch_size or 2)

    def check_held_out(self, stimuli: Any) -> None:
        if self.images is not None and (
            n_shared := count_shared_images(as_stimuli(stimuli), Path(self.images).expanduser())
        ):
            warn(
                f"{n_shared} of the held-out images are in {self.images}, which the coder learns from, so the scores "
                "may be too high; remove them from that folder"
            )

    def diagnose(self, scored: ScoredModel) -> Diagnostic:
        cells = describe_cells(self)
        return Diagnostic("cells", cells.summary(), arrays=cells.columns(), details=cells)

    def forward(self, images: Tensor) -> Tensor:
        """Code a centred grid of patches. Any margin is ignored.

        Args:
            images: (n, height, width) or (n, 3, height, width), on the training set's scale.

        Returns:
            (n, cells * rows * columns).
        """
        images = as_tensor(images, "images")
        size = self.patch_size
        self._require_room(images.shape, size)
        stride = self.stride or size
        filters = self.weights.to(images) @ self.whitening.to(images)
        top, left = ((side - size) % stride // 2 for side in images.shape[-2:])
        (maps,) = self.map_stacks(tuple(images.shape))
        n_places = maps.rows * maps.columns
        background, span = self._pixel_scale(images)

        def coded(some: Tensor) -> Tensor:
            grey = (luminance(some)[:, top:, left:] - background) / span
            patches = grey.unfold(1, size, stride).unfold(2, size, stride).reshape(-1, size**2)
            cells = self._nonlinearity(self._simple_cells(patches, filters))  # (cells, n * n_places)
            return cells.unflatten(1, (-1, n_places)).transpose(0, 1)

        return by_rows(coded, images, 3 * n_places * size**2 * images.element_size()).flatten(1)

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        size = self.patch_size
        longer = max(shape[-2:])
        stride = self.stride or size
        (rows, spare_y), (columns, spare_x) = (divmod(side - size, stride) for side in shape[-2:])
        n_outputs = self.pooling.n_pools if self.output == "log_energy" else self.grid_size**2
        x = -(spare_x % 2) / 2 / longer  # an odd margin's extra pixel lies right and below
        y = spare_y % 2 / 2 / longer
        return [MapStack(n_outputs, rows + 1, columns + 1, stride / longer, x, y)]

    def parameter_rules(self) -> dict[str, ParameterRule]:
        return {"weights": ParameterRule(step=0.05, orthonormal=True)}

    def reuse(self, *, output: str | None = None, stride: int | None = None) -> "SparseCoder":
        """Copy the coder for other stimuli.

        Args:
            output, stride: as for the constructor; by default this coder's.

        Returns:
            A coder whose `fit` keeps what was learned, and takes only the new pixel scale.
        """
        self._learned_whitening()
        coder = copy.deepcopy(self)
        coder.output = one_of("output", self.output if output is None else output, OUTPUTS)
        coder.stride = self.stride if stride is None else whole_number("stride", stride)
        coder.pixel_statistics = coder.pixel_statistics[:0]
        coder.get_buffer("keeps_weights").fill_(True)
        return coder

    def save(self, path: PathLike) -> None:
        """Write the coder alone, for `SparseCoder.load`.

        Args:
            path: of the file, usually ending in .h5.
        """
        self._learned_whitening()
        description = {"features": {"class": "SparseCoder", "settings": self.settings()}, "tuned_on": tuned_on(self)}
        archive.write(path, archive.Archive(description, self.state_dict(prefix="features.")))

    @classmethod
    def load(cls, path: PathLike) -> "SparseCoder":
        """Read a saved coder.

        Args:
            path: a coder file, a model file, or a folder that `brainenc learn` or `brainenc fit` wrote.

        Returns:
            The coder, with the pixel scale that it had there.
        """
        with archive.opened(path, (archive.CODER_FILE, archive.MODEL_FILE)) as content:
            stored = content.description["features"]
            if stored.get("class") != "SparseCoder":
                raise InputError(f"it holds {stored.get('class') or stored['user_class']}, not a SparseCoder")
            coder = cls(**stored["settings"])
            mark_tuned(coder, content.description.get("tuned_on", ()))
            state = {
                key.removeprefix("features."): value
                for key, value in content.state.items()
                if key.startswith("features.")
            }
            coder.load_state_dict(state)
        return coder

    def _learn_from_folder(self, stimulus_size: tuple[int, int] | None) -> Tensor:
        """Learn the coder from a folder's patches, and return their pixel statistics."""
        assert self.images is not None
        sizes = folder_sizes(Path(self.images).expanduser(), self.shorter_side)
        size = self._patch_size or default_patch_size(*(stimulus_size or max(sizes.values(), key=min)))
        patches = folder_patches(sizes, size, self.n_patches, self.plan.seed)
        statistics = self._measure_pixels(StimulusArray(patches.view(-1, size, size)))
        self._learn(patches, statistics)
        self.get_buffer("keeps_weights").fill_(True)
        return statistics

    @without_tf32_or_gradients
    def _learn(self, patches: Tensor, statistics: Tensor) -> None:
        """Whiten raw patches (n, pixels), which are overwritten, and find W. On failure the coder stays as it was."""
        device = device_of(self, patches)
        patches = to_device(patches, device)
        background, span = self._scale_of(statistics.to(patches))
        patches.sub_(background).div_(span)
        floor = CONTRAST_FLOOR * patches.var(1, correction=0).mean() + torch.finfo(torch.float32).tiny
        parts = cache_chunks(len(patches), 3 * patches[0].nbytes, device)
        for rows in parts:
            patches[rows] = self._preprocessed(patches[rows], floor)

        components = on_first_process(lambda: PrincipalComponents.of(patches))
        grid_size = choose_grid(self._grid_size, round(patches.shape[1] ** 0.5), len(components.variances))
        pooling = choose_pooling(self._pooling, grid_size, self._pool_size)
        if len(patches) < 10 * grid_size**2:
            warn(f"{len(patches)} patches are few for {grid_size**2} cells, which will overfit; raise n_patches")
        mean = cast_like(components.mean, patches)
        whitening = cast_like(components.whitening(grid_size**2), patches)
        whitened = empty((len(patches), grid_size**2), patches)
        for rows in parts:
            whitened[rows] = (patches[rows] - mean) @ whitening.T

        from brainenc.training.sparse_coding import learn_weights  # Lightning takes seconds to load

        self.weights.data, self.losses = learn_weights(whitened, pooling, self.plan, self.checkpoints)
        self.patch_mean = mean
        self.whitening = whitening.contiguous()
        self.contrast_floor = floor

    def _preprocessed(self, patches: Tensor, floor: Tensor) -> Tensor:
        if not (self.remove_mean or self.normalise_contrast):
            return patches
        mean = patches.mean(1, keepdim=True)
        contrast = patches - mean
        if self.normalise_contrast:
            contrast = contrast * (contrast.square().mean(1, keepdim=True) + floor).rsqrt()
        return contrast if self.remove_mean else contrast + mean

    def _simple_cells(self, patches: Tensor, filters: Tensor) -> Tensor:
        """Compute the simple cells' responses s (n_cells, n) to scaled patches (n, pixels)."""
        return filters @ (self._preprocessed(patches, self.contrast_floor.to(patches)) - self.patch_mean.to(patches)).T

    def _nonlinearity(self, simple: Tensor) -> Tensor:
        if self.output == "log_energy":
            return self.pooling(simple * simple).log1p()
        return simple if self.output == "linear" else simple.abs().log1p()

    def _learned_whitening(self) -> Tensor:
        if not self.whitening.numel():
            raise InputError("this SparseCoder has learned nothing yet; call fit first")
        return self.whitening

    def _require_room(self, shape: tuple[int, ...], patch_size: int) -> None:
        height, width = image_size_of(shape)
        if min(height, width) < patch_size:
            raise InputError(
                f"the images are {height} x {width} px, smaller than a patch of {patch_size} px; use a smaller "
                "patch_size or larger images"
            )


def load_coder(path: PathLike, *, output: str | None = None, stride: int | None = None) -> SparseCoder:
    """Read a saved coder for new stimuli: `SparseCoder.load(path).reuse(...)`.

    Args:
        path: as for `SparseCoder.load`.
        output, stride: as for `SparseCoder`; by default the saved ones.

    Returns:
        The coder.
    """
    return SparseCoder.load(path).reuse(output=output, stride=stride)
