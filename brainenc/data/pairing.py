"""Which axis of the stimuli and of the responses counts the trials."""

from collections.abc import Sequence

from brainenc.core.arrays import require_paired
from brainenc.core.errors import InputError, flag, warn
from brainenc.data.recordings import Recording


def paired_axes(
    shape: tuple[int, ...], axes: Sequence[int], recording: Recording, transpose: bool | None, prefix: str
) -> tuple[int, Recording]:
    """One of the stimuli's `axes`, and the recording with a row for each stimulus.

    The usual layout wins where it fits. Another is taken, with a warning, only if it alone fits and the usual one is
    not just a row off.
    """
    key = f"{prefix}transpose_responses"
    if transpose is not None and flag(key, transpose):
        recording = recording.turned()
    usual, turned = recording.shape[0], recording.turned_length if recording.can_turn else None
    if shape[axes[0]] == usual:
        if transpose is None and recording.space is None and turned == usual > 1:
            warn(f"{recording.name} is square, and its rows are taken as trials; set {key} to false or true to be sure")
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
    own = list(shape)
    own.insert(0, own.pop(axes[0]))
    if not recording.can_turn:
        raise InputError(f"{recording.name} has {usual} samples, but the stimuli have shape {tuple(own)}")
    last_fits = len(own) > 1 and own[-1] == usual
    hint = f"; if the stimuli are counted along their last axis, set {prefix}stimulus_axis=-1" if last_fits else ""
    try:
        require_paired(tuple(own), recording.shape, f"set {key}={str(not transpose).lower()}")
    except InputError as error:
        raise InputError(f"{recording.name}: {error}{hint}") from error
    raise AssertionError("the lengths differ")
