"""brainenc export"""

from brainenc.cli.fitting import build_features
from brainenc.cli.job import Job
from brainenc.cli.shared import device_of_job
from brainenc.core.errors import InputError
from brainenc.saved import export_features


def run(job: Job) -> None:
    if (job.settings["model"] is None) == (job.settings["features"] is None):
        raise InputError("give either a run as model=FOLDER, or a feature model as in features=gabor")
    exported = export_features(
        job.settings["model"] or build_features(job),
        **job.keys_but("model", "features", "seed"),
        out=job.out_file,
        overwrite=job.overwrite,
        device=device_of_job(job),
        command=job.command_line,
    )
    print(f"Exported {exported!r}: {job.out_file}")
