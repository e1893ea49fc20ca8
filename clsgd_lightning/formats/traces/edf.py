"""EDF and BDF. The digital samples change, and the header and the annotations stay."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.formats.traces.channel import Channel, Recording

SUFFIXES = (".edf", ".bdf")
_ANNOTATIONS = (b"EDF Annotations ", b"BDF Annotations ")
_FIXED_HEADER = 256  # bytes, after which come the labels
_LABEL = 16


class _Header(NamedTuple):
    """What edfio must be told, or stumbles over."""

    is_bdf: bool
    record_seconds: float
    labels: list[bytes]


def _header_of(path: Path) -> _Header:
    with path.open("rb") as file:
        fixed = file.read(_FIXED_HEADER)
        labels = [file.read(_LABEL) for _ in range(int(fixed[252:256]))]
    return _Header(fixed[0] == 0xFF, float(fixed[244:252]), labels)


def holds_only_annotations(path: Path) -> bool:
    """As a hypnogram does."""
    try:
        return path.suffix.lower() in SUFFIXES and set(_header_of(path).labels) <= set(_ANNOTATIONS)
    except (OSError, ValueError):  # reading it will say what is wrong
        return False


def _opened(path: Path, header: _Header) -> Any:
    """By its first byte, whatever its name. Annotations may carry the other format's label."""
    import edfio  # only such files need it

    labels = [_ANNOTATIONS[header.is_bdf] if label in _ANNOTATIONS else label for label in header.labels]
    source: Path | bytes = path
    if labels != header.labels:
        source = path.read_bytes().replace(b"".join(header.labels), b"".join(labels), 1)
    if header.is_bdf:
        return edfio.read_bdf(source, header_encoding="latin-1")
    return edfio.read_edf(source, lazy_load_data=False, header_encoding="latin-1")


def _pauses(edf: Any) -> np.ndarray:
    """The seconds between each data record and the next. edfio has no public way to their times."""
    if edf.reserved[3:5] != "+D":
        return np.zeros(0)
    records = edf._timekeeping_signal.digital.reshape(edf.num_data_records, -1)
    onsets = np.array([float(record.tobytes().partition(b"\x14")[0]) for record in records])
    return np.diff(onsets) - edf.data_record_duration


def _channel(signal: Any, pauses: np.ndarray) -> Channel:
    """Its step is 0 if one of its ranges is empty."""
    digital = signal.digital_max - signal.digital_min
    step = (signal.physical_max - signal.physical_min) / digital if digital else 0.0
    jumps = 1 + np.flatnonzero(np.abs(pauses) * signal.sampling_frequency > 0.5)  # onsets are rounded
    breaks = (jumps * signal.samples_per_data_record).tolist()
    limits = min(signal.digital_range), max(signal.digital_range)
    return Channel(signal.label, signal.digital, signal.sampling_frequency, step, breaks, limits)


def read(path: Path) -> Recording:
    suffix = path.suffix.lower()
    if holds_only_annotations(path):
        raise UserError(f"{path} holds annotations, and no signal.")
    try:
        header = _header_of(path)
        if header.record_seconds <= 0:
            raise UserError(f"{path} has data records of no duration, so its samples are events, and have no rate.")
        with warnings.catch_warnings(record=True, action="always") as caught:
            edf = _opened(path, header)
        pauses = _pauses(edf)
        channels = [_channel(signal, pauses) for signal in edf.signals]
    except UserError:
        raise
    except (OSError, ValueError, ArithmeticError, LookupError, StopIteration) as error:
        raise UserError(f"{path} is not a whole {suffix[1:].upper()} file: {error}") from error
    doubts = [str(warning.message) for warning in caught or ()]
    doubts += [f"{x.name} has an empty range in the header, so it is copied." for x in channels if not x.step]

    def write(target: Path) -> None:
        with atomic_path(target) as partial:
            edf.write(partial)
            with partial.open("r+b") as file:
                file.seek(_FIXED_HEADER)
                file.write(b"".join(header.labels))

    return Recording([channel for channel in channels if channel.step], write, (suffix,), doubts)
