"""The further stimuli that a saved model tells its targets from."""

from pathlib import Path

from brainenc.core.errors import InputError, flag, warn, without_warnings
from brainenc.data.io.array_files import split_source
from brainenc.data.io.image_folder import ImageFolder, nested_images
from brainenc.data.io.stimulus_files import is_image_source
from brainenc.data.pixel_survey import made_alike
from brainenc.data.stimuli import Stimuli
from brainenc.saved.fitted_run import FittedRun, is_file_name


def read_candidates(fitted: FittedRun, source: object) -> Stimuli | None:
    """Open the given candidates, or else the run's. Image files are made like the training set if the run's were."""
    if source is None and flag("run_candidates", fitted.reading.run_candidates):
        source = fitted.identification("candidates", None, None)
        if source is not None and not _exists(source):
            warn(f"the run's candidates, {source}, are not here and are left out; give them as candidates=")
            return None
    if source is None:
        return None
    if not is_file_name(source) or not is_image_source(source):
        return fitted.stimuli(source, None)
    images: Stimuli = ImageFolder(source, fitted.model.image_size, nested_images(Path(source).expanduser()))
    if fitted.reading.resize is False or not fitted.model.takes_images:
        images = fitted.stimuli(source, None)
    if not flag("match_training", fitted.identification("match_training", fitted.reading.match_training, False)):
        return images
    try:
        with without_warnings():  # the run gave them already
            return made_alike(images, fitted.dataset().training.stimuli)
    except InputError as error:
        raise InputError(
            f"match_training needs the run's training images ({error}); work where the run was made, or set "
            "match_training=false"
        ) from error


def _exists(source: str) -> bool:
    try:
        split_source(source)
    except InputError:
        return False
    return True
