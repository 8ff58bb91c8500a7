"""Which axis of the stimuli and of the responses counts the trials."""

from collections.abc import Sequence

from brainenc.core.arrays import require_paired
from brainenc.core.errors import InputError, flag, warn
from brainenc.data.brain.recordings import Recording, Sources
from brainenc.data.names import find_names, row_names_of
from brainenc.data.stimuli import Readable, as_stimuli, in_order_of


def paired_axes(
    shape: tuple[int, ...], axes: Sequence[int], recording: Recording, transpose: bool | None, prefix: str
) -> tuple[int, Recording]:
    """Find which of the stimuli's `axes` counts them, and turn the recording to a row for each stimulus.

    The usual layout wins where it fits. Another is taken, with a warning, only if it alone fits and the usual one is
    not just a row off. A recording comes already turned if `transpose` is true.
    """
    key = f"{prefix}transpose_responses"
    usual = recording.shape[0]
    turned = recording.turned_length if recording.can_turn else None
    if shape[axes[0]] == usual:
        if transpose is None and turned == usual > 1:
            taken = "is square, and its rows are" if recording.space is None else "fits both ways; its last axis is"
            warn(f"{recording.name} {taken} taken as trials; set {key} to false or true to be sure")
        if len(axes) > 1 and shape[axes[-1]] == usual > 4:
            warn(
                f"the stimuli of shape {shape} could be counted along their first or their last axis, and the first "
                f"is taken; set {prefix}stimulus_axis to 0 or -1 to be sure"
            )
        return axes[0], recording
    lengths = [usual] if transpose is not None else [usual, turned]
    fitting = [(axis, bool(turn)) for axis in axes for turn, length in enumerate(lengths) if shape[axis] == length]
    is_a_row_off = abs(shape[axes[0]] - usual) == 1 and fitting != [(axes[-1], True)] * (len(axes) - 1)
    if len(fitting) == 1 and not is_a_row_off:
        ((axis, turn),) = fitting
        if turn:
            warn(f"{recording.name} has its {turned} trials on the other axis, and is read so ({key}=true)")
        if axis != axes[0]:
            warn(f"the stimuli of shape {shape} are counted along their last axis ({prefix}stimulus_axis=-1)")
        return axis, recording.turned() if turn else recording
    stimuli_first = list(shape)
    stimuli_first.insert(0, stimuli_first.pop(axes[0]))
    if not recording.can_turn:
        raise InputError(f"{recording.name} has {usual} samples, but the stimuli have shape {tuple(stimuli_first)}")
    last_fits = len(stimuli_first) > 1 and stimuli_first[-1] == usual
    hint = f"; if the stimuli are counted along their last axis, set {prefix}stimulus_axis=-1" if last_fits else ""
    try:
        require_paired(tuple(stimuli_first), recording.shape, f"set {key}={str(not transpose).lower()}")
    except InputError as error:
        raise InputError(f"{recording.name}: {error}{hint}") from error
    raise AssertionError("the lengths differ")


def open_responses(source: Sources, transpose: bool | None, prefix: str) -> Recording:
    return Recording.open(source, transpose is not None and flag(f"{prefix}transpose_responses", transpose))


def paired_by_name(
    stimuli: Readable, recording: Recording, transpose: bool | None
) -> tuple[Readable, Recording] | None:
    """Find the stimulus for each row, if the rows, or else the columns, of a table are named after the stimuli."""
    known = row_names_of(stimuli)
    if known is None:
        return None
    is_open = transpose is None and recording.column_names is not None
    for turn, names in enumerate((recording.row_names, recording.column_names if is_open else None)):
        if names is not None and (set(names) & set(known) or (find_names(names, known) >= 0).any()):
            recording = recording.turned() if turn else recording
            paired = in_order_of(as_stimuli(stimuli), recording.row_names, f"the rows of {recording.name}")
            return paired.given, recording
    return None
