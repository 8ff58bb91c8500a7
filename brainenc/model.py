"""A feature model and a head, fitted, applied and stored as one."""

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc import storage
from brainenc.core import archive
from brainenc.core.arrays import as_responses, as_tensor, require_paired, to_numpy
from brainenc.core.blocks import share_state
from brainenc.core.errors import InputError, first_few, flag, warn
from brainenc.core.files import PathLike
from brainenc.core.memory import gather, suited_to
from brainenc.core.module import StorableModule, device_of, evaluating, mark_tuned, tensors_of, tuned_on
from brainenc.core.presenting import Shown
from brainenc.data.batches import fingerprints
from brainenc.data.dataset import Dataset
from brainenc.data.likeness import NO_THUMBNAILS, KnownStimuli
from brainenc.data.names import column_names_of, row_names_of
from brainenc.data.nuisance import checked_nuisance, nuisance_span, without_nuisance
from brainenc.data.object_counts import in_columns
from brainenc.data.pixel_survey import PixelSurvey
from brainenc.data.splits import first_rows, merge_groups
from brainenc.data.stimuli import (
    Identified,
    Stimuli,
    StimulusArray,
    as_stimuli,
    in_order_of,
    with_columns,
)
from brainenc.data.study import Study
from brainenc.data.video.volumes import is_film
from brainenc.features.base import (
    FeatureModel,
    apply_features,
    as_feature_model,
    fit_features,
    require_image_size,
    stored_modules,
)
from brainenc.features.by_kind import ByKind
from brainenc.features.cache import FeatureCache
from brainenc.features.feature_pass import FeaturePass
from brainenc.features.labels import LabelFeatures
from brainenc.features.store import FeatureStore, Serving
from brainenc.features.wrapping import for_stimuli, wrapped_alike, wrapping_of
from brainenc.heads.base import Head
from brainenc.heads.feeding import HeadInputs, fit_head
from brainenc.heads.loans import Loan, loan_from, loans_of, warn_of_seen_stimuli
from brainenc.model_part import ModelPart

__all__ = ["EncodingModel", "load", "load_features"]

SOURCES = {
    "maps": "ContrastEnergy (features=contrast_energy), or for apertures Maps (features=maps)",
    "energies": "OrientedEnergy (features=oriented_energy)",
}
COPIES_OF_PREDICTIONS = 3  # that a head holds at once


class EncodingModel(Shown, StorableModule):
    """Stimuli -> `features` -> `head` -> voxel responses.

    Calling the model is differentiable; `predict` works in batches and without gradients. The work runs on the model's
    device (see `to`), or on that of the stimuli while the model is on the CPU. Data frames are matched by name: rows of
    responses to stimuli, and new stimuli's columns to those of the training set.

    Args:
        features: one of `brainenc.features`, or any `nn.Module` from stimuli (n, ...) to features (n, ...).
        head: one of `brainenc.heads`, or your own subclass of `Head`.

    Attributes:
        info: JSON values that are saved with the model.
        cache: a `FeatureCache`, which spares computing the same features twice; by default None.
        image_size: (height, width) of the training images in pixels, for brainenc's feature models of images.
        training_pixels: their luminance and contrast.
        stimulus_shape: that of one training stimulus.
        voxel_names: the columns of the training responses, if they had names.

    Example:
        >>> model = EncodingModel(GaborPyramid(), Ridge()).fit(images, responses)
        >>> model.predict(images[:3]).shape
        torch.Size([3, 5])
    """

    training_fingerprints: Tensor
    training_thumbnails: Tensor
    _later_buffers = ("training_thumbnails",)

    def __init__(self, features: nn.Module, head: Head) -> None:
        super().__init__()
        if not isinstance(features, nn.Module):
            raise InputError(
                f"features must be a module, such as GaborPyramid() or Precomputed(); got {features!r:.60}"
            )
        if not isinstance(head, Head):
            raise InputError(f"head must be one of brainenc.heads, such as Ridge(); got {head!r:.60}")
        if isinstance(features, FeatureModel) and head.takes not in ("vectors", features.gives):
            raise InputError(
                f"{type(head).__name__} needs {head.takes}, which {type(features).__name__} does not give; use "
                f"{SOURCES[head.takes]}"
            )
        self.features = features
        self.head = head
        self.info: dict[str, Any] = {}
        self.image_size: tuple[int, int] | None = None
        self.training_pixels: dict[str, Any] | None = None
        self.cache: FeatureCache | None = None
        self._store: FeatureStore | None = None
        self._fits_features = False
        self._adopted_field_of_view: float | None = None
        self._labels: list[str] | None = None
        self._column_names: list[str] | None = None
        self.voxel_names: list[str] | None = None
        self.stimulus_shape: tuple[int, ...] | None = None
        self._reserve("training_fingerprints", "training_thumbnails")

    @property
    def parts(self) -> list[ModelPart]:
        """The head, and then every feature model from the outside in. Plain modules are passed over."""
        return [part for part in (self.head, *self.features.modules()) if isinstance(part, ModelPart)]

    @property
    def takes_images(self) -> bool:
        """Whether the feature model is one of brainenc's for images."""
        return as_feature_model(self.features).takes_images

    def start_from(self, sources: "Source | Sequence[Source]") -> Self:
        """Lend this model, before its fit, what earlier fits learned from other brains and other stimuli.

        The fit decides how much of each source to use. The model keeps what it needs of them, also when it is saved.

        Args:
            sources: fitted models, model files or run folders, with the same kind of features and a linear head.

        Returns:
            This model.
        """
        if self.head.is_fitted:
            raise InputError("this model is fitted already; call start_from on a new one, before fit")
        self.head.borrow([])  # a head that cannot borrow says so before any source is read
        listed = [sources] if isinstance(sources, str | os.PathLike | nn.Module) else sources
        if not isinstance(listed, Sequence):
            raise InputError(f"start_from must be a list of fitted models, model files or run folders; got {sources!r}")
        loans = [_loan_of(source, place, self.features) for place, source in enumerate(listed)]
        names = [loan.name for loan in loans]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"start_from names {twice[0]} twice; name each source once")
        self.head.borrow(loans)
        return self

    def seen_by_sources(self, stimuli: Any, *, only_new: bool = False) -> dict[str, int]:
        """Count the stimuli whose responses in another brain have shaped each source of `start_from`.

        An image is recognised at another size or pixel scale too.

        Args:
            stimuli: (n, ...).
            only_new: whether to pass over those that this model was itself fitted to.

        Returns:
            How many of the distinct stimuli each source has seen, by its name.
        """
        loans = loans_of(self.head)
        if not loans:
            return {}
        stimuli = as_stimuli(stimuli)
        given = KnownStimuli.of(stimuli, are_images=self._keeps_thumbnails(stimuli))
        counts = np.zeros(len(stimuli), bool)
        counts[first_rows(given.fingerprints)] = True
        if only_new:
            counts &= ~np.isin(given.fingerprints, to_numpy(self.training_fingerprints))
        return {loan.name: int((loan.seen.holds(given) & counts).sum()) for loan in loans}

    def fit(
        self,
        stimuli: Any,
        responses: Any = None,
        groups: Any = None,
        *,
        detect_repeats: bool = True,
        nuisance: Any = None,
    ) -> Self:
        """Fit the feature model, unless it came fitted, and then the head.

        Args:
            stimuli: (n, ...), such as images (n, height, width) or (n, 3, height, width). With several images a
                response, as `ImageSets` holds them, the feature model becomes `Averaged` over them. A dictionary holds
                several kinds; see `ByKind`. Or a whole `Dataset`, alone, to whose training set the model is fitted.
            responses: (n, n_voxels), in any unit.
            groups: (n,) labels, such as runs. The head's validation never splits the trials of one.
            detect_repeats: whether identical stimuli count as repeats, which validation does not split either.
            nuisance: (n, n_terms) such as each run's drift. They and the mean are removed from the responses, and a
                receptive field is fitted together with them.

        Returns:
            This model, fitted.
        """
        if isinstance(stimuli, Dataset):
            if any(given is not None for given in (responses, groups, nuisance)) or not detect_repeats:
                raise InputError("a Dataset holds its own responses, groups and settings; give it to fit alone")
            return self._fit_dataset(stimuli)
        if responses is None:
            raise InputError("fit needs stimuli and their responses, or a Dataset")
        stimuli = in_order_of(as_stimuli(stimuli), row_names_of(responses))
        targets = as_responses(responses)
        require_paired(stimuli.shape, targets.shape)
        if isinstance(self.features, ByKind):
            stimuli = self._aligned(stimuli)
        self.check_stimuli(stimuli, for_training=True)
        self.features = for_stimuli(self.features, stimuli)
        span = None if nuisance is None else nuisance_span(checked_nuisance(nuisance, len(targets)))
        if span is not None:
            targets = without_nuisance(targets, span)
        identities = fingerprints(stimuli)
        if stimuli.identities is None and stimuli.kind == "images":
            stimuli = Identified(stimuli, identities)
        if flag("detect_repeats", detect_repeats):
            groups = merge_groups(identities, groups)
            _warn_of_categorical_repeats(stimuli, identities)
        device = device_of(self, stimuli.given)
        if device.type != "cpu":
            self.to(device)

        is_alone = self._open_store is None
        with self._features_restored_on_error(), self.reusing_features(), suited_to(device):
            if isinstance(self.features, FeatureModel) and (self._fits_features or not self.features.is_fitted):
                self._fits_features = True
                self._fit_features(stimuli, identities)
            if is_alone and self._store is not None:  # only what fitting the features computed will come again
                self._store.keeps = False
            share_state(self.features)
            labels = stimuli.labels
            column_names = stimuli.column_names
            stimuli = _aligned_by(as_feature_model(self.features), stimuli)
            self.head.connect(self.features, stimuli.shape)
            self.head.allow_for(span)
            is_feature_model = isinstance(self.features, FeatureModel)
            takes_pictures = (
                stimuli.are_pictures and not is_film(stimuli) and (self.takes_images or not is_feature_model)
            )
            survey = PixelSurvey(self._keeps_thumbnails(stimuli)) if takes_pictures else None
            trials = HeadInputs(stimuli, identities, targets, groups)
            if detect_repeats and self.head.averages_repeats:
                trials = trials.averaged()
            fit_head(self.head, self.features, trials, partial(self._feature_batches, survey=survey))
        self.training_pixels = None if survey is None else survey.summary(stimuli.shape)
        self.image_size = (stimuli.shape[-2], stimuli.shape[-1]) if self.takes_images else None
        self._labels = labels
        self._column_names = column_names
        self.voxel_names = column_names_of(responses)
        self.stimulus_shape = stimuli.shape[1:]
        self.training_fingerprints = torch.from_numpy(identities).to(device)
        self.training_thumbnails = torch.from_numpy(NO_THUMBNAILS if survey is None else survey.thumbnails).to(device)
        return self

    def forward(self, stimuli: Tensor) -> Tensor:
        """Predict one batch, with gradients for the stimuli and the feature model's parameters.

        Args:
            stimuli: (n, ...), as in training.

        Returns:
            Responses (n, n_voxels), in the unit of the training responses.
        """
        batch = as_tensor(self.align(stimuli), "stimuli")
        self.check_stimuli(batch)
        with evaluating(self.features):
            features = apply_features(for_stimuli(self.features, StimulusArray(batch)), batch)
        return self.head(features)

    def transform(self, stimuli: Any) -> Tensor:
        """Compute the features that the head sees, without gradients.

        Args:
            stimuli: (n, ...), as in training.

        Returns:
            Features (n, ...).
        """
        stimuli = as_stimuli(stimuli)
        with suited_to(device_of(self, stimuli.given)):
            return gather(self.transform_batches(stimuli), len(stimuli), "features")

    def transform_batches(self, stimuli: Any) -> Iterator[tuple[slice, Tensor]]:
        """Compute the features batch by batch, for sets too large to hold at once.

        Args:
            stimuli: (n, ...), as in training.

        Returns:
            An iterator over slices of the rows, each with its features (n_rows, ...).
        """
        return self._feature_batches(self._aligned(as_stimuli(stimuli)))

    def predict(self, stimuli: Any) -> Tensor:
        """Predict responses in batches, without gradients.

        Args:
            stimuli: (n, ...), with pixels on the training set's scale.

        Returns:
            Responses (n, n_voxels), in the unit of the training responses.
        """
        stimuli = as_stimuli(stimuli)
        with suited_to(device_of(self, stimuli.given)):
            return gather(self.predict_batches(stimuli), len(stimuli), "predictions")

    def predict_batches(self, stimuli: Any) -> Iterator[tuple[slice, Tensor]]:
        """Predict responses batch by batch, for sets too large to hold at once.

        Args:
            stimuli: (n, ...), as in training.

        Returns:
            An iterator over slices of the rows, each with its responses (n_rows, n_voxels).
        """
        self.head.require_fitted()
        stimuli = self._aligned(as_stimuli(stimuli))
        self.check_stimuli(stimuli)
        warn_of_seen_stimuli(self.seen_by_sources(stimuli, only_new=True), "these")
        yield from self._feature_batches(stimuli, predicting=True)

    def align(self, stimuli: Any) -> Any:
        """Bring named or labelled columns into the order that the model was fitted to.

        Args:
            stimuli: (n, n_columns). Those without names stay as they are.

        Returns:
            Stimuli (n, n_training_columns).
        """
        is_table = isinstance(stimuli, Stimuli | Mapping) or column_names_of(stimuli) is not None
        return self._aligned(as_stimuli(stimuli)).given if is_table else stimuli

    def check_stimuli(self, stimuli: Any, *, for_training: bool = False) -> None:
        """Raise an `InputError` if the model cannot take stimuli of this shape.

        Args:
            stimuli: (n, ...). Only their shape is read.
            for_training: whether they are for a new fit, which may change the image size.
        """
        stimuli = stimuli if isinstance(stimuli, Stimuli) else StimulusArray(stimuli)
        as_feature_model(for_stimuli(self.features, stimuli)).check_shape(stimuli.shape)
        self.head.check_stimuli(stimuli.shape)
        if not for_training:
            require_image_size(stimuli.shape, self.image_size, "model")

    @contextmanager
    def reusing_features(self) -> Iterator[None]:
        """Let the model and its copies compute each stimulus's features once, within a `with` block.

        What a fit learns from its stimuli is still its own. No parameter may be changed meanwhile, other than by `fit`.

        Returns:
            A context manager.
        """
        if self._open_store is not None:
            yield
            return
        self._store = FeatureStore()
        try:
            yield
        finally:
            self._store.close()
            self._store = None

    def adopt_field_of_view(self, degrees: float | None) -> None:
        """Give the parts the stimuli's field of view, unless one of them was given its own. Lengths are then degrees.

        Args:
            degrees: across the longer side; None if that is not known.
        """
        holders = [vars(part) for part in self.parts if "field_of_view" in vars(part)]
        if any(holder["field_of_view"] not in (None, self._adopted_field_of_view) for holder in holders):
            return
        if degrees is not None and any(part.has_given_lengths for part in self.parts):
            warn("the given sizes count as shares of the image, and so do the results; for degrees, set field_of_view")
            return
        self._adopted_field_of_view = degrees
        for holder in holders:
            holder["field_of_view"] = degrees

    def note_dataset(self, dataset: Dataset) -> None:
        """Record in `info` what later calls need in order to treat new data as these were.

        Args:
            dataset: that the model was fitted to.
        """
        preparation = dataset.full_preparation()
        self.voxel_names = preparation.voxel_names
        self.info.update(
            data=dataset.name, simulated=dataset.simulated, unit=dataset.unit, field_of_view=dataset.field_of_view
        )
        self.info["preparation"] = preparation.record() | {"tr": dataset.tr}

    def fitted_form(self) -> dict[str, Any]:
        return {
            "fits_features": self._fits_features,
            "image_size": self.image_size,
            "labels": self._labels,
            "column_names": self._column_names,
            "voxel_names": self.voxel_names,
            "stimulus_shape": self.stimulus_shape,
            "training_pixels": self.training_pixels,
            "tuned_on": tuned_on(self.features),
            "wrapping": wrapping_of(self.features),
        }

    def take_form(self, form: dict[str, Any]) -> None:
        self._fits_features = form["fits_features"]
        size = form.get("image_size")
        self.image_size = size and (size[0], size[1])
        self._labels = form.get("labels")
        self._column_names = form.get("column_names")
        self.voxel_names = form.get("voxel_names")
        self.stimulus_shape = tuple(shape) if (shape := form.get("stimulus_shape")) else None
        self.training_pixels = form.get("training_pixels")
        self.features = wrapped_alike(self.features, form.get("wrapping", {}))
        mark_tuned(self.features, form.get("tuned_on", ()))

    def save(self, path: PathLike) -> None:
        """Write a file that `brainenc.load` reads. A failure leaves any earlier file whole.

        Args:
            path: of the file, usually ending in .h5.
        """
        self.head.require_fitted()
        modules = {"features": storage.describe(self.features), "head": storage.describe(self.head)}
        archive.write(path, archive.Archive(modules | {"info": self.info} | self.fitted_form(), tensors_of(self)))

    def _aligned(self, stimuli: Stimuli) -> Stimuli:
        """Do `align`. Models of several kinds, and those of labels, know their own columns."""
        if isinstance(self.features, ByKind):
            return as_stimuli(self.features.align(stimuli))
        stimuli = with_columns(stimuli, self._column_names)
        if isinstance(self.features, FeatureModel) and any(isinstance(part, LabelFeatures) for part in self.modules()):
            return _aligned_by(self.features, stimuli)
        known = self._labels
        if stimuli.labels is None or known is None or stimuli.labels == known:
            return stimuli
        if unknown := sorted(set(stimuli.labels) - set(known)):
            warn(f"{len(unknown)} labels are new to the model, and are ignored: {first_few(unknown)}")
        return in_columns(stimuli, known)

    def _fit_dataset(self, dataset: Dataset) -> Self:
        for part in (self.head, as_feature_model(self.features)):
            part.check_dataset(dataset)
        self.adopt_field_of_view(dataset.field_of_view)
        fit_to(self, Study.of(dataset).training_set())
        self.note_dataset(dataset)
        return self

    def _fit_features(self, stimuli: Stimuli, identities: np.ndarray) -> None:
        assert isinstance(self.features, FeatureModel)
        fit = partial(fit_features, self.features, stimuli)
        training = [identities.tolist(), list(stimuli.shape), stimuli.labels]
        with self._serving().active():
            self.features = fit() if self.cache is None else self.cache.fitted(training, fit)

    def _keeps_thumbnails(self, stimuli: Stimuli) -> bool:
        """Tell whether the stimuli are images that can be recognised again, which histories of a stream are not."""
        is_stream = any(part.takes_histories for part in self.parts)
        return self.takes_images and stimuli.are_pictures and not is_stream and not is_film(stimuli)

    @property
    def _open_store(self) -> FeatureStore | None:
        """The store of features, unless its `with` block has ended. A copy of the model may outlive that."""
        return self._store if self._store is not None and self._store.is_open else None

    def _serving(self) -> Serving:
        """Begin a pass in which features come from the store and the cache, as far as those have them."""
        store = self._open_store
        modules = stored_modules(self.features) if store is not None or self.cache is not None else []
        return Serving(modules, _lasting_description, store, self.cache)

    def _feature_batches(
        self, stimuli: Stimuli, predicting: bool = False, survey: PixelSurvey | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        """Yield slices of rows with their features, or with the head's predictions from those."""
        mean = self.head.response_mean
        module = for_stimuli(self.features, stimuli)
        device = device_of(self, stimuli.given)
        feature_pass = FeaturePass(module, stimuli, self._serving(), device, mean.dtype if predicting else None)
        if predicting:
            return feature_pass.batches(self.head.predict, COPIES_OF_PREDICTIONS * mean.nbytes)
        return feature_pass.batches(survey=survey)

    @contextmanager
    def _features_restored_on_error(self) -> Iterator[None]:
        """Keep a failed refit from pairing the old head with newly fitted features."""
        before = copy.deepcopy(self.features.state_dict()) if self._fits_features and self.head.is_fitted else None
        try:
            yield
        except BaseException:
            if before is not None:
                self.features.load_state_dict(before)
            raise


Source = EncodingModel | str | os.PathLike[str]


def _aligned_by(features: FeatureModel, stimuli: Stimuli) -> Stimuli:
    aligned = features.align(stimuli.given)
    return stimuli if aligned is stimuli.given else as_stimuli(aligned)


def _lasting_description(module: nn.Module) -> list[object] | None:
    """Describe a module for the cache's files. A user's own is never in them: its state does not tell its code."""
    description = storage.describe(module)
    if "user_class" in description:
        return None
    return [description, *module.parameters(), *(values for part in module.children() for values in part.buffers())]


def _loan_of(source: Source, place: int, features: nn.Module) -> Loan:
    """Open a source, check that it suits the borrower's `features`, and take what it lends."""
    if not isinstance(source, EncodingModel | str | os.PathLike):
        raise InputError(f"start_from takes fitted models, model files or run folders; got {source!r:.60}")
    name = f"model {place + 1}" if isinstance(source, EncodingModel) else os.fspath(source)
    model = source if isinstance(source, EncodingModel) else load(source)
    if not model.head.is_fitted:
        raise InputError(f"start_from: {name} is not fitted yet; call its fit first")
    shape = (1, *(model.stimulus_shape or model.image_size or (1,)))
    trained = KnownStimuli(to_numpy(model.training_fingerprints), to_numpy(model.training_thumbnails))
    return loan_from(name, model.features, model.head, shape, trained, features)


def fit_to(model: EncodingModel, trials: Dataset) -> EncodingModel:
    """Fit to a data set's training trials, with all that it says of them."""
    model.head.note_reference_time(trials.reference_time)
    return model.fit(
        trials.stimuli, trials.responses, trials.groups, detect_repeats=trials.detect_repeats, nuisance=trials.nuisance
    )


def load(path: PathLike, *, features: nn.Module | None = None, head: Head | None = None) -> EncodingModel:
    """Read a saved model onto the CPU. Only brainenc's own classes are ever built.

    Args:
        path: a model file, or a run folder.
        features, head: if the model was made with a module of your own, an instance to load its state into.

    Returns:
        The fitted model.

    Example:
        >>> EncodingModel(GaborPyramid(), Ridge()).fit(images, responses).save("model.h5")
        >>> brainenc.load("model.h5").head.n_voxels
        5
    """
    with archive.opened(path, (archive.MODEL_FILE, archive.CODER_FILE)) as content:
        description = content.description
        if "head" not in description:
            raise InputError("it holds a sparse coder alone; use features=saved_coder, or SparseCoder.load")
        built_head: Any = storage.build(description["head"], "head", head)
        model = EncodingModel(storage.build(description["features"], "features", features), built_head)
        model.info = description["info"]
        model.take_form(description)
        state: Any = model.state_dict()  # it carries the layers' version numbers, which some of them demand
        state.clear()
        state.update(content.state)
        model.load_state_dict(state)
    return model


def load_features(path: PathLike) -> nn.Module:
    """Read the feature model of a saved model.

    Args:
        path: a model file, or a run folder.

    Returns:
        The feature model as it was fitted or fine-tuned there, pixel scale included.
    """
    return load(path).features


def _warn_of_categorical_repeats(stimuli: Stimuli, identities: np.ndarray) -> None:
    """Warn if rows of codes or counts are taken for repeats.

    Validation would then never see a category that it trained on.
    """
    n_distinct = len(np.unique(identities))
    if len(stimuli.shape) <= 2 and stimuli.kind != "several" and 2 * n_distinct <= len(identities):
        sample = as_tensor(stimuli[:100], "stimuli")
        if (sample == sample.round()).all():
            warn(
                f"the {len(identities)} rows of whole-number features count as repeats of {n_distinct} stimuli; if "
                "different stimuli share a row, as with category codes, set detect_repeats to false"
            )
