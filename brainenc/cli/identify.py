"""brainenc identify"""

from pathlib import Path

from brainenc.cli.job import Job
from brainenc.cli.shared import load_model, open_for_model, provenance
from brainenc.core.errors import InputError, flag, whole_number
from brainenc.core.files import require_free
from brainenc.data.arrays import read_responses
from brainenc.decoding.identification import Identification, IdentificationSettings, identify, identify_predicted
from brainenc.model import EncodingModel
from brainenc.report.terminal import print_identification
from brainenc.runs import IDENTIFICATION_FILES, read_geometry, read_held_out, write_identification


def run(job: Job) -> None:
    settings, folder = job.settings, job.out_folder
    require_free([folder / name for name in IDENTIFICATION_FILES], job.overwrite)
    seed = whole_number("seed", settings["seed"], minimum=0)
    if (settings["stimuli"] is None) != (settings["responses"] is None):
        raise InputError("give both stimuli and responses, or neither to use the run's own test set")
    model = load_model(job)

    stimuli, candidates = (
        None if settings[key] is None else open_for_model(settings[key], model, settings, runs)
        for key, runs in (("stimuli", settings["groups"]), ("candidates", None))
    )
    options = IdentificationSettings(settings["n_voxels"], candidates, settings["among_targets"])
    if stimuli is None:
        outcome, files = _identify_test_set(job, model, options)
    else:
        geometry = read_geometry(Path(settings["model"]).expanduser())
        responses = read_responses(settings["responses"], stimuli, settings["transpose_responses"], geometry)
        outcome = identify(model, stimuli, responses, options, average_repeats=settings["average_repeats"])
        files = getattr(stimuli, "names", None)

    names = {trial: files[trial] if files else str(trial) for trial in outcome.trial.tolist()}
    if candidates is not None:
        labels = getattr(candidates, "names", range(len(candidates)))
        names |= {-1 - index: f"candidate {label}" for index, label in enumerate(labels)}
    simulated = model.info.get("simulated", False)
    summary = {"simulated": simulated} | outcome.summary(seed) | provenance(job, model.head.response_mean.device)
    write_identification(folder, outcome, summary, names, job.overwrite)
    if simulated:
        print("The model was fitted to simulated voxels.")
    print_identification(summary)
    print(f"Results: {folder}")


def _identify_test_set(
    job: Job, model: EncodingModel, options: IdentificationSettings
) -> tuple[Identification, list[str] | None]:
    run_folder = Path(job.settings["model"]).expanduser()
    if not run_folder.is_dir():
        raise InputError("give stimuli and responses, or a run folder as the model to use its own test set")
    if not flag("average_repeats", job.settings["average_repeats"]):
        raise InputError("a run folder keeps only averaged responses; give stimuli and responses for single trials")
    held_out, files = read_held_out(run_folder)
    if held_out.cross_validated:
        raise InputError(f"{run_folder} was cross-validated and has no test set; give stimuli and responses")
    patterns = (held_out.measured, held_out.predicted, held_out.fingerprint, held_out.trial)
    return identify_predicted(model, *patterns, options), files
