"""Slips in the timing of events, of volumes and of a given HRF. Times are seconds."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from brainenc.bold.conditions import sorted_conditions
from brainenc.bold.design import FOURIER_PERIOD, STEP, Basis
from brainenc.bold.events import Events
from brainenc.core.arrays import as_tensor, float64_array
from brainenc.core.errors import InputError, first_few, warn
from brainenc.data.names import warn_of_case_twins

SHORTEST_IN_MILLISECONDS = 50
USUAL_PEAKS = (3, 8)
LATEST_PEAK = 16
LONGEST_OVERRUN = 0.1  # of a run; later events point to a wrong unit or tr, and not to a run that was stopped early
USUAL_TAIL = 40  # seconds from the last event to the end of a run
OVERLAPPING = 10  # seconds between events
FEWEST_IN_A_SEQUENCE = 20


def times_of_volumes(lengths: Sequence[int], tr: float, given: Sequence[object] | None) -> list[np.ndarray]:
    """Give the times at which each run's volumes start: as `given`, or else `tr` apart."""
    if given is not None and len(given) != len(lengths):
        raise InputError(f"give volume_times for each of the {len(lengths)} runs; got {len(given)}")
    runs = []
    for number, length in enumerate(lengths):
        if given is None or given[number] is None:
            runs.append(tr * np.arange(length))
            continue
        times = float64_array(as_tensor(given[number], "volume_times"))
        if times.shape != (length,) or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
            raise InputError(f"run {number + 1} needs a rising time in volume_times for each of its {length} volumes")
        runs.append(times)
    return runs


def checked_events(events: Sequence[Events], times: Sequence[np.ndarray], tr: float) -> list[Events]:
    """Return each run's events without duplicates, rests, and those that came after its last volume."""
    if not isinstance(events, Sequence) or len(events) != len(times) or not all(isinstance(e, Events) for e in events):
        raise InputError(f"give a list with one Events for each of the {len(times)} runs")
    warn_of_case_twins((name for of_run in events for name in of_run.stimuli), "conditions")
    distinct = [_without_duplicates(of_run, number) for number, of_run in enumerate(events, 1)]
    within = []
    for number, (of_run, volumes) in enumerate(zip(distinct, times, strict=True), 1):
        length = volumes[-1] + tr
        _check_units(of_run, number, len(volumes), length)
        within.append(of_run.where(of_run.onsets < length))
    n_dropped = sum(len(of_run.onsets) for of_run in events) - sum(len(of_run.onsets) for of_run in distinct)
    if n_dropped:
        warn(f"{n_dropped} events are duplicates, with another's onset and name, and are counted once; remove them")
    return sorted_conditions(within)[0]


def warn_of_one_order(events: Sequence[Events]) -> None:
    """Warn if overlapping trials have the same neighbours at every showing. Their crosstalk then repeats too."""
    showings = Counter[str]()
    successions = Counter[tuple[str, str]]()
    for of_run in events:
        trials = [row for row in np.argsort(of_run.onsets) if of_run.stimuli[row] not in of_run.others]
        showings.update(of_run.stimuli[row] for row in trials)
        for first, second in pairwise(trials):
            if of_run.onsets[second] - of_run.onsets[first] < OVERLAPPING:
                successions[of_run.stimuli[first], of_run.stimuli[second]] += 1
    n_possible = sum(count - 1 for count in showings.values())
    n_repeated = sum(count - 1 for (first, second), count in successions.items() if first != second)
    is_likely_by_chance = 3 * max(showings.values(), default=0) > len(showings)
    if len(showings) >= FEWEST_IN_A_SEQUENCE and n_repeated > 0.6 * n_possible and not is_likely_by_chance:
        warn(
            "the stimuli come in the same order at every showing, and their responses overlap; what a trial holds of "
            "its neighbours then repeats, so reliabilities and noise ceilings are too high"
        )


def check_peak(basis: Basis, tr: float) -> None:
    """Check that a given HRF peaks at a plausible time. One sampled at another step than `tr` does not."""
    peak = float(basis.functions[0].argmax()) * STEP
    problem = f"the given hrf peaks after {peak:g} s, with its samples taken to be one volume ({tr:g} s) apart"
    if peak > LATEST_PEAK:
        raise InputError(f"{problem}; resample it to that step")
    if peak + tr / 2 < USUAL_PEAKS[0] or peak - tr / 2 > USUAL_PEAKS[1]:
        warn(f"{problem}; if they have another step, resample it")


def _without_duplicates(events: Events, number: int) -> Events:
    first_of: dict[tuple[float, str], int] = {}
    for row, (onset, name) in enumerate(zip(events.onsets.round(3).tolist(), events.stimuli, strict=True)):
        first = first_of.setdefault((onset, name), row)
        if abs(events.durations[first] - events.durations[row]) > 1e-3:
            durations = first_few(events.durations[[first, row]].tolist())
            raise InputError(f"run {number} lists {name} twice at {onset:g} s, with durations {durations}; keep one")
    return events.where(list(first_of.values()))


def _check_units(events: Events, number: int, n_volumes: int, length: float) -> None:
    last = events.onsets.max()
    longest = events.durations.max()
    run = f"run {number} lasts {length:g} s"
    n_late = np.count_nonzero(events.onsets >= length)
    if last >= (1 + LONGEST_OVERRUN) * length or n_late == len(events.onsets):
        raise InputError(
            f"{run} ({n_volumes} volumes of {length / n_volumes:g} s), but has an event at {last:g} s; check tr, and "
            "that onsets are seconds"
        )
    if longest > 1.05 * length:
        raise InputError(f"{run}, but has an event with a duration of {longest:g} s; give seconds, not milliseconds")
    if n_late:
        warn(f"{run}, so its later events ({n_late}, up to {last:g} s) are left out; unless it stopped early, check tr")
    end = (events.onsets + events.durations).max()
    fits_as_volumes = (events.onsets % 1 == 0).all() and 0 <= length - last * length / n_volumes < USUAL_TAIL
    gaps = np.diff(np.unique(events.onsets))
    usual = np.median(events.durations)
    if len(gaps) > 2 and usual >= SHORTEST_IN_MILLISECONDS and usual > 3 * np.median(gaps):
        warn(
            f"the events of run {number} have durations of {usual:g} s, but begin {np.median(gaps):.3g} s apart; check "
            "that durations are seconds, not milliseconds"
        )
    elif len(events.onsets) > 5 and fits_as_volumes and length - end > USUAL_TAIL:
        warn(f"{run}, but its onsets end at {last:g}, as numbers of volumes would; if they are, multiply them by tr")
    elif len(events.onsets) > 10 and end < 0.55 * length - FOURIER_PERIOD:
        warn(f"{run}, but its events end at {last:g} s; check that onsets are seconds")
