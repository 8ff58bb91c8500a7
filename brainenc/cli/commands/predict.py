"""brainenc predict"""

from brainenc.cli.job import Job
from brainenc.cli.shared import device_of_job
from brainenc.report.sections.labels import coverage
from brainenc.saved import predict_run


def run(job: Job) -> None:
    predicted = predict_run(
        job.settings["model"],
        **job.keys_but("model"),
        out=job.out_file,
        overwrite=job.overwrite,
        device=device_of_job(job),
        command=job.command_line,
    )
    if "labels" in predicted.summary:
        print(coverage(predicted.summary["labels"]))
    print(f"{predicted!r}: {job.out_file}")
