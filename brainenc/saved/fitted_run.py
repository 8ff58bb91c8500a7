"""New files for a fitted model, treated as those of its run were."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from inspect import signature
from pathlib import Path
from typing import Any, Self, TypeGuard

import numpy as np
import torch
import yaml

import brainenc.data
from brainenc.analysis.results import Results
from brainenc.analysis.saved import Run, SavedRun
from brainenc.core.arrays import as_responses, require_paired, to_numpy
from brainenc.core.errors import InputError, first_few, flag, warn
from brainenc.core.files import PathLike
from brainenc.core.outputs import opened_arrays, stored_array
from brainenc.core.yaml_files import refuse_endless_aliases
from brainenc.data import Dataset, Geometry, with_tables
from brainenc.data.brain.recordings import Recording, with_cells
from brainenc.data.io.apertures import by_volume, read_apertures
from brainenc.data.io.stimulus_files import arranged, is_array, is_image_source, open_as_stored, stimulus_axes
from brainenc.data.io.tables import read_text
from brainenc.data.loaders.new_responses import pair_responses, read_responses, read_runs
from brainenc.data.loaders.side_tables import beside_tables
from brainenc.data.names import row_names_of, with_voxel_names
from brainenc.data.preparation import Preparation
from brainenc.data.selection import with_chosen_voxels
from brainenc.data.splits import group_codes
from brainenc.data.stimuli import Readable, Stimuli, as_stimuli, in_order_of, origin_of
from brainenc.data.video.volumes import FilmHistories, is_film
from brainenc.features import ByKind
from brainenc.features.base import as_feature_model
from brainenc.model import EncodingModel, load
from brainenc.saved.new_films import films_of_runs, frame_by_frame

OWN_LOADERS = "brainenc.data.load_"

RunSource = PathLike | Results | EncodingModel


@dataclass(frozen=True)
class Reading:
    """How new files are read for a fitted model. None means as in its run. Arrays are taken as they are.

    Attributes:
        tables: by name, the tables that go beside the stimuli, if the model was fitted to any.
        groups: each row's run, or a file of them, for a time series or for z-scoring; by default each file is a run.
        stimulus_axis, image_shape, image_order: as for `open_stimuli`.
        resize: whether to bring images to the model's size. By default image files are, and arrays if the run's were.
        transpose_responses: whether the voxels come first; by default that is told from the shapes.
        zscore_runs, detrend: as for `load_arrays`; False if that was done already.
        match_training: whether to bring candidate image files to the training images' range and aperture.
        run_candidates: whether to take the run's own candidates where none are given.
        fps, onsets: for films, as for `load_films`. Further feature spaces come as `tables`.
    """

    tables: Mapping[str, Any] | None = None
    groups: Any = None
    stimulus_axis: int | None = None
    image_shape: Sequence[int] | None = None
    image_order: str | None = None
    resize: bool | None = None
    transpose_responses: bool | None = None
    zscore_runs: bool | None = None
    detrend: int | None = None
    match_training: bool | None = None
    run_candidates: bool = True
    fps: float | None = None
    onsets: float | Sequence[float] = 0.0


@dataclass
class FittedRun:
    """A `model` with the `path` of its run folder or file, or with the `results` that it came from."""

    model: EncodingModel
    reading: Reading
    path: Path | None = None
    results: Results | None = None

    @classmethod
    def open(cls, run: RunSource, device: torch.device | str | None, reading: dict[str, Any]) -> Self:
        """Open a run on a device. `reading` holds a user's keyword arguments for `Reading`."""
        known = [field.name for field in fields(Reading)]
        if unknown := sorted(set(reading) - set(known)):
            raise InputError(f"there is no argument {unknown[0]}; those for reading files are {first_few(known, 20)}")
        if isinstance(run, Results):
            opened = cls(run.model, Reading(**reading), run.folder, run)
        elif isinstance(run, EncodingModel):
            opened = cls(run, Reading(**reading))
        elif is_file_name(run):
            opened = cls(load(run), Reading(**reading), Path(run).expanduser())
        else:
            raise InputError(f"give a run folder, a model file, results or a fitted model; got {run!r:.60}")
        if device is not None:
            (opened.model.float() if torch.device(device).type == "mps" else opened.model).to(device)
        return opened

    @cached_property
    def scores(self) -> Run | None:
        """The run's scores and held-out responses; None for a model alone."""
        if self.results is not None:
            return self.results
        return SavedRun.read(self.path) if self._has_results_file and self.path else None

    @cached_property
    def geometry(self) -> Geometry | None:
        """Where the voxels lie, if that is known."""
        if self.results is not None:
            return self.results.geometry
        if self.path is None or not self._has_results_file:
            return None
        with opened_arrays(self.path / "results.h5", "results", "give its model.h5 as the model") as file:
            return Geometry.restore(file["geometry"]) if "geometry" in file else None

    def test_stimulus_names(self) -> list[str] | None:
        """Give the file name of each test trial, if there were files."""
        if self.results is not None and self.results.dataset is not None:
            return self.results.dataset.test_stimulus_names
        assert self.path is not None
        with opened_arrays(self.path / "results.h5", "results", "give stimuli and responses") as file:
            return stored_array(file["test_stimulus_names"]).tolist() if "test_stimulus_names" in file else None

    @cached_property
    def config(self) -> dict[str, Any]:
        """The run's own settings; empty without a run folder."""
        if self.path is None or not os.path.lexists(file := self.path / "config.yaml"):
            return {}
        text = read_text(file)
        refuse_endless_aliases(file, text)
        config = yaml.safe_load(text)
        return config if isinstance(config, dict) else {}

    @cached_property
    def preparation(self) -> Preparation:
        """What the run did to its files. Older models hold no record of it, and their config stands in."""
        stored = Preparation.restore(self.model.info.get("preparation") or self._data_node())
        if (zscore := self.reading.zscore_runs) is not None:
            stored = replace(stored, zscore_runs=flag("zscore_runs", zscore))
        if (detrend := self.reading.detrend) is not None:
            stored = replace(stored, detrend=None if detrend is False else detrend)
        return replace(stored, voxel_names=self.model.voxel_names)

    def identification(self, key: str, given: Any, otherwise: Any) -> Any:
        """Choose a setting of identification: the `given` one, or else the run's."""
        stored = (self.config.get("identification") or {}) | self.model.info.get("identification", {})
        return next((value for value in (given, stored.get(key)) if value is not None), otherwise)

    def dataset(self) -> Dataset:
        """Give the run's data. A run folder may come from anyone, so its config may call only brainenc's loaders."""
        if self.results is not None and self.results.dataset is not None:
            return self.results.dataset
        keys = dict(self._data_node())
        target = str(keys.pop("_target_", ""))
        name = target.removeprefix("brainenc.data.")
        if not target.startswith(OWN_LOADERS) or name not in brainenc.data.__all__ or "_target_" in str(keys):
            raise InputError("its data were not read by one of brainenc's loaders")
        loader = getattr(brainenc.data, name)
        try:
            signature(loader).bind(**keys)
        except TypeError as error:
            raise InputError(f"its config does not suit {target}: {error}") from error
        dataset = with_chosen_voxels(loader(**keys), **self.config.get("voxels", {}))
        return with_tables(dataset, self.config["tables"]) if self.config.get("tables") else dataset

    def stimuli(self, source: Any, groups: Any) -> Stimuli:
        """Open stimuli for the model. `groups` are the runs of a time series."""
        if self._reads_films(source):
            return self._histories(*films_of_runs(self.model, self.preparation.films or {}, source, vars(self.reading)))
        stimuli = frame_by_frame(self.model, source, self.reading.fps) or self._opened(source)
        if groups is not None and not self._takes_histories:
            raise InputError("groups are the runs of a time series, which this model does not take; leave them out")
        return self._for_model(stimuli, _runs(groups, stimuli, None), source)

    def trials(self, source: object, responses: Any) -> tuple[Stimuli, np.ndarray]:
        """Open stimuli and their responses (n, n_voxels)."""
        groups = self.reading.groups
        preparation = self.preparation
        if self._reads_films(source):
            turned = self.reading.transpose_responses
            recording = Recording.open(
                with_cells(responses), preparation.transpose_responses if turned is None else turned
            )
            stream, of_rows = films_of_runs(self.model, preparation.films or {}, source, vars(self.reading), recording)
            tr = self.model.info["preparation"]["tr"]
            values = read_responses(recording, of_rows, preparation, self.geometry, self.model.head.n_voxels, tr)
            return self._histories(stream, of_rows), values
        stimuli = self._opened(source)
        levels_runs = preparation.zscore_runs or preparation.detrend is not None
        if groups is not None and not (self._takes_histories or levels_runs):
            raise InputError("groups are the runs of a time series, which this model does not take; leave them out")
        if not all(map(is_file_name, responses if isinstance(responses, list | tuple) else [responses])):
            stimuli = in_order_of(stimuli, row_names_of(responses))
            values = to_numpy(as_responses(with_voxel_names(responses, self.model.voxel_names, "the responses")))
            require_paired(stimuli.shape, values.shape)
            return self._for_model(stimuli, _runs(groups, stimuli, None), source), values
        stimuli, recording = pair_responses(stimuli, responses, self.reading.transpose_responses, preparation)
        runs = _runs(groups, stimuli, recording)
        tr = (self.model.info.get("preparation") or self._data_node()).get("tr")
        values = read_responses(recording, runs, preparation, self.geometry, self.model.head.n_voxels, tr)
        return self._for_model(stimuli, runs, source), values

    @property
    def _has_results_file(self) -> bool:
        return self.path is not None and (self.path / "results.h5").exists()

    @property
    def _takes_histories(self) -> bool:
        return any(part.takes_histories for part in self.model.parts)

    def _reads_films(self, source: object) -> bool:
        is_ready = isinstance(source, Stimuli) and is_film(source)
        return self.preparation.films is not None and not is_ready

    def _histories(self, stream: Stimuli, runs: np.ndarray) -> Stimuli:
        return as_stimuli(as_feature_model(self.model.features).histories(stream, runs))

    def _data_node(self) -> dict[str, Any]:
        node = self.config.get("data")
        if not isinstance(node, dict) or self.path is None:
            return {}
        of_subject = (self.config.get("subjects") or {}).get(self.path.resolve().name, {})
        return node | {key: value for key, value in of_subject.items() if "_target_" not in f"{key}{value}"}

    def _opened(self, source: object) -> Stimuli:
        """Open stimuli. Image files are brought to the model's size, and array files are if the run's were."""
        if not is_file_name(source):
            return as_stimuli(source)
        model = self.model
        reading = self.reading
        image_size, stimulus_shape = self._sizes()
        preparation = self.preparation
        if preparation.apertures is not None:
            how = dict(preparation.apertures)
            a_volume = how.pop("a_volume", 1)
            return as_stimuli(by_volume(read_apertures(source, model.image_size, **how), a_volume))
        resizes = is_image_source(source) or preparation.image_size is not None
        resizes = resizes if reading.resize is None else flag("resize", reading.resize)
        size = image_size or preparation.image_size
        size = size if resizes else None
        stored = open_as_stored(source, size)
        image_shape = reading.image_shape
        if image_shape is None and is_array(stored) and len(stored.shape) == 2:
            image_shape = preparation.image_shape
        order = reading.image_order or (None if image_shape is None else preparation.image_order)
        axis = reading.stimulus_axis
        if axis is None:
            axis = self._stimulus_axis(stored, image_shape, source, stimulus_shape)
        return as_stimuli(arranged(stored, source, size, axis, image_shape, order))

    def _sizes(self) -> tuple[tuple[int, int] | None, tuple[int, ...]]:
        """Give the size of the model's images, and the shape of one stimulus. Of several kinds, the first counts."""
        model = self.model
        if isinstance(model.features, ByKind):
            name, layout = next(iter(model.features.layouts.items()))
            takes_images = as_feature_model(model.features.parts[name]).takes_images
            return (layout.shape[-2], layout.shape[-1]) if takes_images else None, tuple(layout.shape)
        size = model.image_size or getattr(model.features, "image_size", None)
        return size, model.stimulus_shape or model.image_size or ()

    def _stimulus_axis(
        self, stored: Readable, image_shape: Sequence[int] | None, source: PathLike, shape: tuple[int, ...]
    ) -> int:
        """Choose the stimuli's axis: the run's, unless only the first leaves a shape that the run knew."""
        axis = self.preparation.stimulus_axis or 0
        if not axis or not is_array(stored) or not -len(stored.shape) <= axis < len(stored.shape):
            return 0
        known = [shape]
        if image_shape is not None:
            known = [(int(np.prod(image_shape if np.ndim(image_shape) else [image_shape] * 2)),)]
        elif (unfolded := self.preparation.image_shape) is not None:
            known.append(tuple(side for side in np.resize(unfolded, max(np.size(unfolded), 2)).tolist() if side > 3))

        def fits(counting: int) -> bool:
            sides = [side for side in np.delete(stored.shape, counting).tolist() if side > 3 or len(stored.shape) < 4]
            return any(sides == list(shape[-len(sides) :]) for shape in known)

        if fits(axis):
            return axis
        if fits(0):
            return 0
        if stimulus_axes(stored, image_shape) == [0]:
            warn(
                f"{source} has shape {stored.shape}, and is counted along axis {axis} as the run's stimuli were; "
                f"set stimulus_axis to 0 or {axis} to be sure"
            )
        return axis

    def _for_model(self, stimuli: Stimuli, runs: np.ndarray | None, source: object) -> Stimuli:
        """Add any tables, or make the histories of a time series, and check that the model takes the result."""
        try:
            if self.reading.tables is not None:
                (stimuli,) = beside_tables([(stimuli, None)], self.reading.tables)
            if isinstance(self.model.features, ByKind):
                stimuli = as_stimuli(self.model.align(stimuli))
            for part in self.model.parts:
                if part.takes_histories and not isinstance(origin_of(stimuli)[0], FilmHistories):
                    stimuli = as_stimuli(part.histories(stimuli.given, runs))
                    break
            self.model.check_stimuli(stimuli)
        except InputError as error:
            raise InputError(f"{source}: {error}" if is_file_name(source) else str(error)) from error
        return stimuli


def is_file_name(source: object) -> TypeGuard[PathLike]:
    return isinstance(source, str | os.PathLike)


def _runs(groups: object, stimuli: Stimuli, recording: Recording | None) -> np.ndarray | None:
    """Find each row's run: from labels, from a file of them, or else from the files of the responses."""
    if groups is None or is_file_name(groups):
        return read_runs(groups, stimuli, recording)
    return group_codes(groups, len(stimuli))
