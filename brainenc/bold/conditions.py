"""Which events are stimuli, which are other conditions such as button presses, and which are only rests."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from brainenc.bold.events import Events

REST = re.compile(
    r"(rest|baseline|null|catch_blank|i[ts]i)(_?(trial|block|period))?"
    r"|(.*/)?(fix|fixation|fixation_?cross|fix_?cross|blank)(_?(trial|block|period|screen))?(\.[a-z]{3,4})?"
)
ACTION = re.compile(r"((left|right)_)?((button|key)_?)?(press|response)(_(left|right|\d))?")
FILLED = 0.95  # the share of the time between the stimuli that a rest takes


def sorted_conditions(events: Sequence[Events]) -> tuple[list[Events], list[str]]:
    """Mark each run's conditions without an image, and take the rests out. Returns the events, and the rests' names.

    A rest is the baseline against which amplitudes are measured. As a regressor it would trade off against all of them.
    """
    names = {name for of_run in events for name in of_run.stimuli}
    by_name = {name for name in names if _is(REST, name) or _is(ACTION, name)}
    others = by_name | {name for of_run in events for name in of_run.others if name in names}
    if others == names:  # the column of images was left empty
        others = by_name if by_name != names else set()
    rests = {name for name in others if _is(REST, name) or _fills_the_gaps(name, events, others)}
    kept = []
    for of_run in events:
        marked = replace(of_run, others=sorted((others - rests) & set(of_run.stimuli)))
        is_rest = np.isin(of_run.stimuli, list(rests))
        kept.append(replace(of_run, others=sorted(others)) if is_rest.all() else marked.where(~is_rest))
    return kept, sorted(rests)


def _is(kind: re.Pattern[str], name: str) -> bool:
    return bool(kind.fullmatch(re.sub(r"[\s-]+", "_", name.lower())))


def _fills_the_gaps(name: str, events: Sequence[Events], others: set[str]) -> bool:
    """Tell whether a condition lasts through the time between the stimuli, and through little else."""
    in_gaps = in_stimuli = gaps = 0
    for of_run in events:
        is_own = np.array(of_run.stimuli) == name
        if not is_own.any():
            continue
        moments = np.linspace(of_run.onsets.min(), of_run.onsets.max(), 2000)[:, None]
        is_on = (moments >= of_run.onsets) & (moments < of_run.onsets + of_run.durations)
        shows_stimulus = is_on[:, ~np.isin(of_run.stimuli, list(others))].any(1)
        shows_own = is_on[:, is_own].any(1)
        gaps += int(np.sum(~shows_stimulus))
        in_gaps += int(np.sum(shows_own & ~shows_stimulus))
        in_stimuli += int(np.sum(shows_own & shows_stimulus))
    return in_gaps > FILLED * gaps and in_stimuli < (1 - FILLED) * in_gaps
