"""New files for a fitted model, treated as those of its run were."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from brainenc.cli.compatibility import refuse_endless_aliases
from brainenc.cli.settings import build
from brainenc.core.errors import InputError, flag, warn
from brainenc.data import Dataset
from brainenc.data.io.apertures import read_apertures
from brainenc.data.io.new_responses import pair_responses, read_responses, read_runs
from brainenc.data.io.stimulus_files import arranged, is_array, is_image_source, open_as_stored, stimulus_axes
from brainenc.data.io.tables import read_text
from brainenc.data.preparation import Preparation
from brainenc.data.selection import with_chosen_voxels
from brainenc.model import EncodingModel
from brainenc.report.runs import read_geometry

OWN_LOADERS = "brainenc.data.load_"


@dataclass
class FittedRun:
    """A model, and the `settings` of the command that opened it."""

    model: EncodingModel
    settings: dict[str, Any]

    @property
    def folder(self) -> Path:
        """The run folder, or the model file if that was named."""
        return Path(self.settings["model"]).expanduser()

    @cached_property
    def config(self) -> dict[str, Any]:
        """The run's own settings; empty without a run folder."""
        file = self.folder / "config.yaml"
        text = read_text(file) if os.path.lexists(file) else ""
        refuse_endless_aliases(file, text)
        config = yaml.safe_load(text)
        return config if isinstance(config, dict) else {}

    @cached_property
    def preparation(self) -> Preparation:
        """Older models hold no record of it, and their config stands in."""
        stored = Preparation.restore(self.model.info.get("preparation") or self._data_node())
        if (zscore := self.settings.get("zscore_runs")) is not None:
            stored = replace(stored, zscore_runs=flag("zscore_runs", zscore))
        if (detrend := self.settings.get("detrend")) is not None:
            stored = replace(stored, detrend=None if detrend is False else detrend)
        return replace(stored, voxel_names=self.model.voxel_names)

    def identification(self, key: str, otherwise: Any) -> Any:
        """The command's value, or else the run's."""
        stored = (self.config.get("identification") or {}) | self.model.info.get("identification", {})
        return next((value for value in (self.settings.get(key), stored.get(key)) if value is not None), otherwise)

    def dataset(self) -> Dataset:
        """A run folder may come from anyone, so its config gets to call brainenc's loaders and nothing else."""
        node = self._data_node()
        if not str(node.get("_target_")).startswith(OWN_LOADERS) or str(node).count("_target_") > 1:
            raise InputError("its data were not read by one of brainenc's loaders")
        return with_chosen_voxels(build("data", node), **self.config.get("voxels", {}))

    def stimuli(self, source: str, groups: str | None) -> Any:
        """`groups` is a file with the runs of a time series."""
        stimuli = self._opened(source)
        if groups is not None and not self._takes_histories:
            raise InputError("groups are the runs of a time series, which this model does not take; leave them out")
        return self._for_model(stimuli, read_runs(groups, stimuli, None), source)

    def trials(self) -> tuple[Any, np.ndarray]:
        """The command's stimuli, and their responses (n, n_voxels)."""
        settings = self.settings
        preparation = self.preparation
        stimuli = self._opened(settings["stimuli"])
        stimuli, recording = pair_responses(
            stimuli, settings["responses"], settings["transpose_responses"], preparation
        )
        levels_runs = preparation.zscore_runs or preparation.detrend is not None
        if settings["groups"] is not None and not (self._takes_histories or levels_runs):
            raise InputError("groups are the runs of a time series, which this model does not take; leave them out")
        runs = read_runs(settings["groups"], stimuli, recording)
        tr = (self.model.info.get("preparation") or self._data_node()).get("tr")
        geometry = read_geometry(self.folder)
        responses = read_responses(recording, runs, preparation, geometry, self.model.head.n_voxels, tr)
        return self._for_model(stimuli, runs, settings["stimuli"]), responses

    @property
    def _takes_histories(self) -> bool:
        return any(part.takes_histories for part in self.model.parts)

    def _data_node(self) -> dict[str, Any]:
        node = self.config.get("data")
        if not isinstance(node, dict):
            return {}
        of_subject = (self.config.get("subjects") or {}).get(self.folder.resolve().name, {})
        return node | {key: value for key, value in of_subject.items() if "_target_" not in f"{key}{value}"}

    def _opened(self, source: str) -> Any:
        """Image files are brought to the model's size, and arrays are if the run's were."""
        model = self.model
        settings = self.settings
        preparation = self.preparation
        if preparation.apertures is not None:
            return read_apertures(source, model.image_size, **preparation.apertures)
        resizes = is_image_source(source) or preparation.image_size is not None
        resizes = resizes if settings["resize"] is None else flag("resize", settings["resize"])
        size = model.image_size or getattr(model.features, "image_size", None) or preparation.image_size
        size = size if resizes else None
        stored = open_as_stored(source, size)
        image_shape = settings["image_shape"]
        if image_shape is None and is_array(stored) and len(stored.shape) == 2:
            image_shape = preparation.image_shape
        order = settings["image_order"] or (None if image_shape is None else preparation.image_order)
        axis = settings["stimulus_axis"]
        if axis is None:
            axis = self._stimulus_axis(stored, image_shape, source)
        return arranged(stored, source, size, axis, image_shape, order)

    def _stimulus_axis(self, stored: Any, image_shape: Any, source: str) -> int:
        """The run's, unless only the first axis leaves stimuli of a shape that the run knew."""
        axis = self.preparation.stimulus_axis or 0
        if not axis or not is_array(stored) or not -len(stored.shape) <= axis < len(stored.shape):
            return 0
        known = [self.model.stimulus_shape or self.model.image_size or ()]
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

    def _for_model(self, stimuli: Any, runs: np.ndarray | None, source: str) -> Any:
        try:
            for part in self.model.parts:
                if part.takes_histories:
                    stimuli = part.histories(stimuli, runs)
                    break
            self.model.check_stimuli(stimuli)
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
        return stimuli
