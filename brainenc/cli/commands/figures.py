"""brainenc figures"""

from brainenc.cli.job import Job
from brainenc.core.errors import counted
from brainenc.report import save_figures


def run(job: Job) -> None:
    files = save_figures(job.settings["folder"], job.out_folder, overwrite=job.overwrite, **job.keys_but("folder"))
    print(f"{counted(len(files), 'figure')}, each with its table, in {job.out_folder}:")
    print(*(f"  {file.name}" for file in files), sep="\n")
