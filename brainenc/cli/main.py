"""The entry point. It loads nothing heavy until a command needs it."""

import atexit
import gc
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module

from brainenc.core.version import __version__

COMMANDS = (
    "fit",
    "finetune",
    "predict",
    "export",
    "identify",
    "learn",
    "search",
    "inspect",
    "betas",
    "probe",
    "compare",
    "group",
    "figures",
    "simulate",
)
HELP = """\
usage: brainenc COMMAND [key=value ...]

Models that predict and decode fMRI responses to images and films.

commands:
  inspect    show how your data were understood, before fitting
  betas      estimate each stimulus's or trial's amplitude from BOLD runs
  fit        fit and score a model, and write a run folder
  finetune   fit, with the features tuned to the voxels
  predict    predict the responses to new stimuli
  export     write any model's features of some stimuli, with their names
  identify   tell which stimulus evoked each measured pattern
  probe      map a fitted model's fields and tuning, and reconstruct images
  compare    hold runs on the same data against each other
  group      average runs over subjects, and test models against each other
  figures    write a report's figures as PDF or SVG, with their tables
  learn      learn a sparse coder from unlabelled images, for reuse
  search     find the best numbers of scene categories and objects
  simulate   write a small simulated BIDS study to practise on
  check      test that a GPU gives the CPU's answers, and time both

examples:
  brainenc fit                     the demo, on simulated voxels
  brainenc fit data=miyawaki       real V1 data
  brainenc fit data=cocostuff      scene categories, and decoding them
  brainenc fit data=arrays data.stimuli=s.npy data.responses=r.mat:betas out=runs/a
  brainenc inspect data=arrays data.stimuli=images/ data.trials=t.csv data.responses=b.nii.gz data.mask=m.nii.gz
  brainenc betas bids=derivatives/fmriprep subject=01 task=images space=fsaverage5 per=trial out=betas
  brainenc fit data=betas data.folder=betas data.stimuli=stimuli/
  brainenc fit data=films data.films='films/*.mp4' data.responses='run*.nii.gz' data.mask=m.nii.gz
  brainenc fit -m features=gabor,pixels out=runs/sweep
  brainenc compare runs=runs/sweep
  brainenc fit data=betas data.folder=betas data.stimuli=stimuli/ subject=all out=runs/gabor
  brainenc group runs='runs/*/*' out=group
  brainenc figures folder=group width=single
  brainenc probe model=runs/a
  brainenc fit experiment=guclu2014
  brainenc finetune data.n_train=400 data.image_size=32
  brainenc predict model=runs/a stimuli=new/ out=p.npy
  brainenc export features=gabor stimuli=images/ out=gabor.csv
  brainenc identify model=runs/a stimuli=t.npy responses=tr.npy candidates=more/
  brainenc learn images=photos/ out=coder
  brainenc check --device cuda --quick

`brainenc COMMAND --help` lists a command's keys. --version prints the version.
Set BRAINENC_DEBUG=1 to get a traceback with an error."""


def main(arguments: list[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "help", "--version"):
        print(f"brainenc {__version__}" if command == "--version" else HELP)
        return 0
    if command == "check":  # it has no config, since it must run without Hydra
        return int(import_module("brainenc.check.command").main(rest))
    if command not in COMMANDS:
        print(f"brainenc: error: there is no command {command!r}; use {', '.join(COMMANDS)}, check", file=sys.stderr)
        return 2
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal that lacks a character must not fail a finished run
        sys.stdout.reconfigure(errors="replace")
    with _collector_spared() if arguments is None else nullcontext():
        from brainenc.cli.launch import launch

        if not {"-h", "--help"} & set(rest):
            import_module(f"brainenc.cli.commands.{command}")

    return launch(command, rest)


@contextmanager
def _collector_spared() -> Iterator[None]:
    """Pause garbage collection during imports. Their objects never go, and searching them takes a second in all."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
