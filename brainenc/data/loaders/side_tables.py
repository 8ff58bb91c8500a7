"""Tables that go beside the stimuli, such as their embeddings or labels."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from brainenc.core.errors import InputError
from brainenc.data.dataset import Dataset
from brainenc.data.io.stimulus_files import open_stimuli
from brainenc.data.kinds import StimulusKinds
from brainenc.data.stimuli import Stimuli, as_stimuli

MAIN_KIND = "stimuli"


def with_tables(dataset: Dataset, tables: Mapping[str, Any]) -> Dataset:
    """Put tables beside a data set's stimuli, such as their embeddings or labels. The stimuli are then named "stimuli".

    Args:
        dataset: of separate stimuli.
        tables: by name, files, data frames, arrays or `ObjectCounts`. Rows are found by the stimuli's names. Without
            names there must be one for each training trial, and then one for each test trial.

    Returns:
        The same trials, with `StimulusKinds`.
    """
    if dataset.tr is not None:
        raise InputError("tables go with separate stimuli, and not with a time series; join its features beforehand")
    stimuli, *tested = beside_tables([(trials.stimuli, trials.names) for trials in dataset.sets.values()], tables)
    return replace(dataset, stimuli=stimuli, test_stimuli=next(iter(tested), None), challenge=None)


def beside_tables(sets: Sequence[tuple[Stimuli, list[str] | None]], tables: Mapping[str, Any]) -> list[StimulusKinds]:
    """Give each set of stimuli, which comes with its rows' names, its rows of every table."""
    if not isinstance(tables, Mapping) or not tables or MAIN_KIND in tables:
        raise InputError(f"give each table a name other than {MAIN_KIND}, as in {{clip:clip.csv}}; got {tables!r:.60}")
    opened = {
        name: as_stimuli(open_stimuli(table) if isinstance(table, str | os.PathLike) else table, name)
        for name, table in tables.items()
    }
    n_rows = sum(len(stimuli) for stimuli, _ in sets)
    joined = []
    first = 0
    for stimuli, names in sets:
        names = stimuli.names or names
        kinds = dict(stimuli.kinds or {MAIN_KIND: stimuli})
        for name, table in opened.items():
            if names is not None and table.names is not None:
                kinds[name] = table
            elif len(table) == n_rows:
                kinds[name] = table.take(first + np.arange(len(stimuli)))
            else:
                raise InputError(
                    f"the table {name} has {len(table)} rows for {n_rows} trials; give it one for each, or name the "
                    "stimuli in its first column"
                )
        joined.append(StimulusKinds(kinds, names))
        first += len(stimuli)
    return joined
