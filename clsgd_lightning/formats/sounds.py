"""Sound files, through libsndfile."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from clsgd_lightning.errors import UserError
from clsgd_lightning.files import atomic_path
from clsgd_lightning.formats.folders import SOUND_SUFFIXES

MAX_SAMPLES = 1_000_000_000
_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_BLOCK = 1 << 16


@dataclass(frozen=True)
class Sound:
    """samples (T, C), as fractions of full scale; `subtype` is libsndfile's name for the encoding."""

    samples: np.ndarray
    rate: int
    subtype: str = "PCM_16"


def read_sound(path: Path) -> Sound:
    try:
        with path.open("rb") as stream, soundfile.SoundFile(stream) as file:
            if (total := file.frames * file.channels) > MAX_SAMPLES:
                raise UserError(f"{path} declares {total:,} samples; the limit is {MAX_SAMPLES:,}. Split it.")
            sound = Sound(file.read(dtype="float32", always_2d=True), file.samplerate, file.subtype)
    except (soundfile.SoundFileError, OSError) as error:
        cause = getattr(error, "error_string", str(error)).rstrip(".")
        raise UserError(f"Cannot read the sound {path}: {cause}. Mend or remove it.") from error
    if not sound.samples.size or not np.isfinite(sound.samples).all():
        raise UserError(f"{path} is empty, or holds NaN or infinite samples.")
    return sound


def _encoding(path: Path, subtype: str) -> tuple[str, str]:
    if path.suffix.lower() not in SOUND_SUFFIXES:
        raise UserError(f"Cannot write a sound to {path}. Use .wav, .flac or .ogg.")
    container = path.suffix[1:].upper()
    if _BITS.get(subtype) == 8 and container != "OGG":
        return container, "PCM_U8" if container == "WAV" else "PCM_S8"
    # Block codecs such as ADPCM would pad the length.
    if "ADPCM" not in subtype and soundfile.check_format(container, subtype):
        return container, subtype
    return container, {"WAV": "FLOAT", "FLAC": "PCM_24", "OGG": "VORBIS"}[container]


def check_format(path: Path, sound: Sound) -> list[str]:
    """What writing `sound` to `path` would lose."""
    container, subtype = _encoding(path, sound.subtype)
    if subtype in (sound.subtype, "FLOAT") or _BITS.get(subtype) == 8:
        return []
    return [f"{path}: {container} cannot hold {sound.subtype} samples, so they are stored as {subtype}."]


def write_sound(path: Path, sound: Sound) -> None:
    container, subtype = _encoding(path, sound.subtype)
    channels = sound.samples.shape[1]
    try:
        with (
            atomic_path(path) as partial,
            soundfile.SoundFile(partial, "w", sound.rate, channels, subtype, format=container) as file,
        ):
            for start in range(0, len(sound.samples), _BLOCK):  # one long Vorbis write overflows the stack
                file.write(_quantised(sound.samples[start : start + _BLOCK], subtype))
    except soundfile.SoundFileError as error:
        raise UserError(f"Cannot write {path}: {error}") from error


def _quantised(samples: np.ndarray, subtype: str) -> np.ndarray:
    if subtype not in _BITS:
        return samples if subtype in ("FLOAT", "DOUBLE") else samples.clip(-1, 1)
    top = 2 ** (_BITS[subtype] - 1)  # libsndfile would round down
    return np.rint(samples.astype(np.float64) * top).clip(-top, top - 1).astype(np.int32) << (32 - _BITS[subtype])
