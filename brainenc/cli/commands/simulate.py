"""brainenc simulate"""

import shlex

from brainenc.cli.job import Job
from brainenc.core.errors import InputError, one_of
from brainenc.data import simulate_bids
from brainenc.data.simulated.films import simulate_films


def run(job: Job) -> None:
    n_subjects = job.settings["n_subjects"]
    if one_of("task", job.settings["task"], ("images", "films")) == "images":
        folder = simulate_bids(job.out_folder, job.settings["seed"], n_subjects)
        step = "inspect" if n_subjects == 1 else "betas subject=all"
        keys = "bids={} task=images space=fsaverage4"
    elif n_subjects == 1:
        folder = simulate_films(job.out_folder, job.settings["seed"])
        step = "fit"
        keys = "data=films data.bids={} data.space=fsaverage4"
    else:
        raise InputError("the study of films has one subject; leave n_subjects out")
    print(f"A simulated BIDS study is in {folder}.")
    print(f"Next: brainenc {step} {keys.format(shlex.quote(str(folder)))}")
