"""Opening a file of traces by its extension."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.formats.folders import LOWEST_SOUND_RATE, SOUND_SUFFIXES, TRACE_SUFFIXES
from clsgd_lightning.formats.traces import edf
from clsgd_lightning.formats.traces.channel import TRACE_AXES, Recording, channels_of
from clsgd_lightning.formats.traces.columns import traces_among
from clsgd_lightning.formats.traces.measurements import measurements_among

log = logging.getLogger(__name__)


def _read_array(path: Path, axes: str | None, is_certain: bool, names: Sequence[str] | None) -> Recording:
    try:
        array = np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError, SyntaxError) as error:
        raise UserError(f"{path} is not a whole .npy file of numbers: {error}") from error
    columns = channels_of(array, axes)
    channels, doubts = traces_among(columns, path, is_certain, None, names)

    def write(target: Path) -> None:
        with atomic_path(target) as partial, partial.open("wb") as file:
            np.save(file, array)

    return Recording(channels, write, (".npy",), doubts, [column.name for column in columns])


def is_slow_sound(path: Path) -> bool:
    """Whether a sound file holds a trace. No sound is sampled below 1,000 Hz."""
    import soundfile

    try:
        return soundfile.info(path).samplerate < LOWEST_SOUND_RATE
    except (OSError, RuntimeError):  # the reader of sounds will say what is wrong
        return False


def _read_sound(path: Path) -> Recording:
    import soundfile

    from clsgd_lightning.formats.sounds.reading import open_sound
    from clsgd_lightning.formats.sounds.writing import check_format, write_sound

    samples, rate = soundfile.read(path, always_2d=True)
    with open_sound(path) as reader:
        header = reader.header

    def write(target: Path) -> None:
        for loss in check_format(target, header) + write_sound(target, header, iter([samples]), len(samples)):
            log.warning("Warning: %s", loss)

    return Recording(channels_of(samples, "TC", rate), write, SOUND_SUFFIXES)


def read_recording(
    path: Path,
    axes: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    is_certain: bool = False,
    encoding: str | None = None,
    columns: Sequence[str] | None = None,
) -> Recording:
    """With `axes`, it `is_certain` that the rows are in order. Otherwise they must show it.

    `columns` names the channels. By default they are those that hold measurements.
    """
    is_certain = is_certain or axes is not None
    suffix = path.suffix.lower()
    if axes is not None and axes.upper() not in TRACE_AXES:
        raise UserError(f"The axes of the traces in {path} are T, TC or CT, not {axes}.")
    if suffix == ".npy":
        recording = _read_array(path, axes, is_certain, columns)
    elif suffix in (*SOUND_SUFFIXES, *edf.SUFFIXES):
        whole = edf.read(path) if suffix in edf.SUFFIXES else _read_sound(path)
        names = [channel.name for channel in whole.channels]
        recording = replace(whole, channels=measurements_among(whole.channels, columns), names=names)
    elif suffix in TRACE_SUFFIXES:
        from clsgd_lightning.formats.traces import text  # with Arrow, which sounds and arrays do not need

        if axes and axes.upper() == "CT":
            raise UserError(f"{path} must have a row for each sample. Transpose it, or save it as .npy.")
        recording = text.read(path, is_certain, decimal, header, encoding, columns)
    else:
        raise UserError(f"{path} holds no traces. They are read from .npy, .csv, .tsv, .txt, .edf and .bdf.")
    if not recording.channels:
        raise UserError(f"{path} has no signal that varies like a trace.")
    return recording
