"""EDF and BDF. The digital samples change, and the header and the annotations stay."""

import re
import warnings
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.formats.traces.channel import Channel, Recording

SUFFIXES = (".edf", ".bdf")
_NO_MEASUREMENT = re.compile(r"status|trig|marker|event|stim|hypno|stage", re.I)


def _jumps(edf: Any) -> np.ndarray:
    """The data records before which an EDF+D recording pauses. edfio has no public way to their times."""
    if not edf.reserved.endswith("+D") or edf.is_continuous:
        return np.zeros(0, int)
    records = edf._timekeeping_signal.digital.reshape(edf.num_data_records, -1)
    onsets = np.array([float(record.tobytes().partition(b"\x14")[0]) for record in records])
    return 1 + np.flatnonzero(~np.isclose(np.diff(onsets), edf.data_record_duration))


def _channel(signal: Any, jumps: np.ndarray) -> Channel:
    step = abs((signal.physical_max - signal.physical_min) / (signal.digital_max - signal.digital_min))
    breaks = (jumps * signal.samples_per_data_record).tolist()
    return Channel(signal.label, signal.digital, signal.sampling_frequency, step, breaks, tuple(signal.digital_range))


def read(path: Path) -> Recording:
    suffix = path.suffix.lower()
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            edf: Any = edfio.read_bdf(path) if suffix == ".bdf" else edfio.read_edf(path, lazy_load_data=False)
        jumps = _jumps(edf)
        measured = (signal for signal in edf.signals if not _NO_MEASUREMENT.search(signal.label))
        channels = [_channel(signal, jumps) for signal in measured if len(np.unique(signal.digital[:1_000_000])) > 3]
    except (OSError, ValueError, ArithmeticError, LookupError, UnboundLocalError) as error:
        raise UserError(f"{path} is not a whole {suffix[1:].upper()} file: {error}") from error
    if not channels:
        raise UserError(f"{path} has no signal that varies like a trace.")

    def write(target: Path) -> None:
        with atomic_path(target) as partial:
            edf.write(partial)

    return Recording(channels, write, (suffix,), [str(warning.message) for warning in caught or ()])
