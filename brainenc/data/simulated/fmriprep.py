"""Simulated runs of a `VisualCortex`, in the files and under the names that fMRIPrep gives its own."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.core.errors import InputError
from brainenc.core.files import PathLike
from brainenc.core.outputs import write_table
from brainenc.data.brain.anatomy import nilearn_file
from brainenc.data.map_files import STRUCTURES
from brainenc.data.simulated.visual_cortex import AREAS, N_VERTICES, VisualCortex

TR = 2.0
SURFACE = "fsaverage4"
VOLUME = "MNI152NLin2009aSym"
VOXEL_SIZE = 6  # mm
BOX = ((-66, 66), (-108, -42), (-24, 48))  # mm; a slab over the back of the head
N_DUMMIES = 2
N_SOURCES = 3
MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
HEAD_RADIUS = 50  # mm


class Derivatives:
    """Writes one subject's anatomy into `folder`, and then one run at a time. `noise` scales the subject's own."""

    def __init__(
        self, folder: Path, subject: str, cortex: VisualCortex, rng: np.random.Generator, noise: float = 1.0
    ) -> None:
        from scipy.spatial import KDTree  # slow to load

        self._root = folder / "fmriprep"
        self.subject = subject
        self.cortex = cortex
        self._noise = noise
        self._rng = rng
        self._affine = np.diag([VOXEL_SIZE] * 3 + [1.0])
        self._affine[:3, 3] = np.array(BOX)[:, 0]
        centres = np.stack(np.meshgrid(*(np.arange(*ends, VOXEL_SIZE) for ends in BOX), indexing="ij"), -1)
        distances, self._nearest = KDTree(cortex.points).query(centres)
        self._mask = distances < VOXEL_SIZE
        n_vertices = len(cortex.area)
        self._shapes = rng.uniform(5, 7.5, n_vertices)  # of the HRFs, which peak a second earlier
        self._loadings = 0.5 * rng.standard_normal((N_SOURCES + 1, n_vertices))

        (self._root / subject / "anat").mkdir(parents=True)
        self._write_anatomy()

    @property
    def time_to_peak(self) -> np.ndarray:
        """(n_vertices,) about how many seconds each HRF takes to peak."""
        return self._shapes - 1

    def write_planted(self, **further: np.ndarray) -> None:
        """Write each vertex's receptive field, and any `further` columns (n_vertices,)."""
        columns = {name: getattr(self.cortex, name) for name in ("x", "y", "size")} | further
        planted = {name: np.where(self.cortex.area > 0, values, np.nan) for name, values in columns.items()}
        file = "planted.tsv" if self.subject == "sub-01" else f"{self.subject}_planted.tsv"
        write_table(self._root.parent / "atlas" / file, planted, True)

    def of_another(self, subject: str) -> "Derivatives":
        """Begin a subject who varies from this one."""
        noise = self._rng.uniform(0.8, 2)
        return Derivatives(self._root.parent, subject, self.cortex.varied(self._rng), self._rng, noise)

    def write_shared(self, description: dict[str, Any]) -> None:
        """Write what all subjects share: the description and the atlases."""
        (self._root / "dataset_description.json").write_text(json.dumps(description | {"DatasetType": "derivative"}))
        self._write_atlases(self._root.parent / "atlas", self.cortex)

    def write_run(self, stem: str, n_volumes: int, moments: np.ndarray, amplitudes: np.ndarray) -> None:
        """Write a simulated run.

        Events at `moments` (n,), in seconds, evoke `amplitudes` (n, n_vertices) in percent.
        """
        rng = self._rng
        times = TR * (np.arange(n_volumes) + 0.5)
        percent = np.zeros((n_volumes, amplitudes.shape[1]))
        for vertex in np.flatnonzero(amplitudes.any(0)):
            percent[:, vertex] = _hrf(times[:, None] - moments, self._shapes[vertex]) @ amplitudes[:, vertex]
        sources = _smooth(rng.standard_normal((n_volumes, N_SOURCES + 1)), 0.7)
        percent += sources @ self._loadings + 0.7 * self._noise * _smooth(rng.standard_normal(percent.shape), 0.3)
        percent += np.linspace(-1, 1, n_volumes)[:, None] * rng.standard_normal(percent.shape[1])
        jerks = rng.choice(np.arange(10, n_volumes), 2, replace=False)
        percent[jerks] += 8 * rng.standard_normal((len(jerks), percent.shape[1]))
        percent[:N_DUMMIES] += 20
        bold = (rng.uniform(900, 1100) * (1 + percent / 100)).astype(np.float32)

        path = self._root / stem
        path.parent.mkdir(parents=True, exist_ok=True)
        write_table(Path(f"{path}_desc-confounds_timeseries.tsv"), self._confounds(sources[:, -1], jerks), False)
        names = [f"{path}_hemi-{side}_space-{SURFACE}_bold" for side in "LR"] + [
            f"{path}_space-{VOLUME}_desc-preproc_bold"
        ]
        for name in names:
            Path(f"{name}.json").write_text(json.dumps({"RepetitionTime": TR, "StartTime": TR / 2}))
        for name, side, values in zip(names, STRUCTURES, np.split(bold, 2, 1), strict=False):
            _gifti(values, side).to_filename(f"{name}.func.gii")
        self._save_volume(f"{names[2]}.nii.gz", bold.T[self._nearest] * self._mask[..., None])
        self._save_volume(f"{path}_space-{VOLUME}_desc-brain_mask.nii.gz", self._mask.astype(np.uint8))

    def _confounds(self, of_fluid: np.ndarray, jerks: np.ndarray) -> dict[str, Any]:
        """Make the table of confounds.

        It shows one source of shared noise, and leaves the others to noise regressors.
        """
        rng = self._rng
        n_volumes = len(of_fluid)
        steps = 0.02 * rng.standard_normal((n_volumes, len(MOTION)))
        steps[jerks, 2] += 1
        columns: dict[str, Any] = dict(
            zip(MOTION, steps.cumsum(0).T / np.repeat([[1], [HEAD_RADIUS]], 3, 0), strict=True)
        )
        columns |= {"csf": 700 + of_fluid, "white_matter": 800 + rng.standard_normal(n_volumes)}
        for name, values in list(columns.items()):
            change = np.diff(values, prepend=np.nan)
            columns |= {
                f"{name}_derivative1": change,
                f"{name}_power2": values**2,
                f"{name}_derivative1_power2": change**2,
            }
        columns["framewise_displacement"] = np.append(np.nan, np.abs(steps[1:]).sum(1))
        columns["std_dvars"] = 1 + columns["framewise_displacement"]
        for number in range(int(2 * n_volumes * TR / 128)):
            columns[f"cosine{number:02}"] = np.cos(np.pi * (number + 1) * (np.arange(n_volumes) + 0.5) / n_volumes)
        for number in range(N_DUMMIES):
            columns[f"non_steady_state_outlier{number:02}"] = (np.arange(n_volumes) == number).astype(int)
        return {
            name: ["n/a" if np.isnan(value) else f"{value:.10f}" for value in values]
            for name, values in columns.items()
        }

    def _write_anatomy(self) -> None:
        import nibabel

        template: Any = nibabel.load(nilearn_file("mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"))
        template.slicer[::2, ::2, ::2].to_filename(
            self._root / f"{self.subject}/anat/{self.subject}_space-{VOLUME}_desc-preproc_T1w.nii.gz"
        )

    def _write_atlases(self, folder: Path, cortex: VisualCortex) -> None:
        from nibabel import gifti

        folder.mkdir()
        for side, codes in zip(STRUCTURES, cortex.area.reshape(2, 1, N_VERTICES), strict=True):
            image = _gifti(codes.astype(np.int32), side)
            for code, name in enumerate(AREAS, 1):
                image.labeltable.labels.append(gifti.GiftiLabel(code))
                image.labeltable.labels[-1].label = name
            image.to_filename(folder / f"{side}.areas.label.gii")
        self._save_volume(str(folder / "areas.nii.gz"), (cortex.area[self._nearest] * self._mask).astype(np.uint8))
        write_table(folder / "areas.tsv", {"index": range(1, len(AREAS) + 1), "name": AREAS}, False)

    def _save_volume(self, path: str, values: np.ndarray) -> None:
        import nibabel

        image = nibabel.Nifti1Image(values, self._affine)
        image.header.set_xyzt_units("mm", "sec")
        image.header.set_zooms((VOXEL_SIZE, VOXEL_SIZE, VOXEL_SIZE, TR)[: values.ndim])
        image.to_filename(path)


def new_study_folder(folder: PathLike) -> Path:
    root = Path(folder).expanduser()
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise InputError(f"{root} exists already; choose a new folder for the simulated study")
    return root


def begin_study(root: Path, tasks: list[str], cortex: VisualCortex, rng: np.random.Generator) -> Derivatives:
    """Write a study's descriptions and atlases. Returns the writer of its first subject."""
    description = {"Name": "A simulated study", "BIDSVersion": "1.9.0", "Simulated": True}
    (root / "dataset_description.json").write_text(json.dumps(description, indent=2))
    for task in tasks:
        (root / f"task-{task}_bold.json").write_text(json.dumps({"TaskName": task, "RepetitionTime": TR}))
    first = Derivatives(root / "derivatives", "sub-01", cortex, rng)
    first.write_shared(description)
    return first


def _gifti(rows: np.ndarray, side: str) -> Any:
    from nibabel import gifti

    meta = gifti.GiftiMetaData({"AnatomicalStructurePrimary": STRUCTURES[side]})
    return gifti.GiftiImage(darrays=[gifti.GiftiDataArray(row, encoding="B64BIN") for row in rows], meta=meta)


def _hrf(lags: np.ndarray, shape: float) -> np.ndarray:
    """Evaluate a double gamma with a peak of about 1."""

    def gamma(t: Any, k: float) -> Any:
        return t ** (k - 1) * np.exp(-t) / math.gamma(k)

    after = lags.clip(0)
    return (gamma(after, shape) - gamma(after, shape + 10) / 6) / gamma(shape - 1, shape)


def _smooth(innovations: np.ndarray, rho: float) -> np.ndarray:
    """Filter white noise into AR(1) noise with a variance of 1."""
    series = innovations.copy()
    for volume in range(1, len(series)):
        series[volume] = rho * series[volume - 1] + math.sqrt(1 - rho**2) * innovations[volume]
    return series
