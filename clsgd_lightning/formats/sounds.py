"""Sound files, through libsndfile."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import soundfile

from clsgd_lightning.errors import UserError
from clsgd_lightning.files import atomic_path
from clsgd_lightning.formats.folders import SOUND_SUFFIXES
from clsgd_lightning.formats.sound_tags import Extras, add_extras, read_extras

MAX_SAMPLES = 1_000_000_000
_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_BLOCK = 1 << 16
_CONTAINERS = {".aif": "AIFF", ".aifc": "AIFF", ".oga": "OGG", ".opus": "OGG"}
_LOSSY = ("VORBIS", "OPUS", "MPEG_LAYER_I", "MPEG_LAYER_II", "MPEG_LAYER_III")
_FALLBACKS = {"FLAC": "PCM_24", "OGG": "VORBIS", "MP3": "MPEG_LAYER_III"}
_MAGIC = {"WAV": b"RIFF", "AIFF": b"FORM", "FLAC": b"fLaC", "MP3": b"ID3"}
_TAGS_HELD = {
    "WAV": "title copyright software artist comment date album tracknumber genre",
    "AIFF": "title copyright software artist comment",
    "MP3": "title artist comment date album tracknumber genre",
    "AU": "",
    "W64": "",
}


@dataclass(frozen=True)
class Sound:
    """samples (T, C), as fractions of full scale; `subtype` is libsndfile's name for the encoding."""

    samples: np.ndarray
    rate: int
    subtype: str = "PCM_16"
    tags: dict[str, str] = field(default_factory=dict)
    extras: Extras = Extras()


class SoundReader:
    """`header` is the file's `Sound` without its samples."""

    def __init__(self, path: Path, file: soundfile.SoundFile) -> None:
        self.path, self.file, self.length = path, file, file.frames
        if not self.length:
            raise UserError(f"{path} is empty.")
        empty = np.empty((0, file.channels), np.float32)
        self.header = Sound(empty, file.samplerate, file.subtype, file.copy_metadata(), read_extras(path))

    def read(self, count: int) -> np.ndarray:
        precise = self.file.subtype in ("DOUBLE", "PCM_32")
        samples = self.file.read(count, dtype="float64" if precise else "float32", always_2d=True)
        if not np.isfinite(samples).all():
            raise UserError(f"{self.path} holds NaN or infinite samples.")
        return samples


@contextmanager
def open_sound(path: Path) -> Iterator[SoundReader]:
    try:
        with path.open("rb") as stream, soundfile.SoundFile(stream) as file:
            yield SoundReader(path, file)
    except (soundfile.SoundFileError, OSError) as error:
        cause = getattr(error, "error_string", str(error)).rstrip(".")
        raise UserError(f"Cannot read the sound {path}: {cause}. Mend or remove it.") from error


def read_sound(path: Path) -> Sound:
    with open_sound(path) as reader:
        if (total := reader.length * reader.file.channels) > MAX_SAMPLES:
            raise UserError(f"{path} declares {total:,} samples; the limit is {MAX_SAMPLES:,}. Split it.")
        return replace(reader.header, samples=reader.read(reader.length).astype(np.float32, copy=False))


def _encoding(path: Path, subtype: str) -> tuple[str, str]:
    if (suffix := path.suffix.lower()) not in SOUND_SUFFIXES:
        raise UserError(f"Cannot write a sound to {path}. Use one of: {' '.join(SOUND_SUFFIXES)}.")
    container = _CONTAINERS.get(suffix, suffix[1:].upper())
    if container in ("OGG", "MP3"):
        return container, "OPUS" if suffix == ".opus" or (container, subtype) == ("OGG", "OPUS") else _FALLBACKS[
            container
        ]
    if _BITS.get(subtype) == 8:
        return container, "PCM_U8" if soundfile.check_format(container, "PCM_U8") else "PCM_S8"
    if subtype in _LOSSY:
        return container, "PCM_16"
    # Block codecs such as ADPCM would pad the length.
    if subtype in (*_BITS, "FLOAT", "DOUBLE", "ULAW", "ALAW") and soundfile.check_format(container, subtype):
        return container, subtype
    return container, _FALLBACKS.get(container, "FLOAT")


def _copies_extras(container: str, sound: Sound) -> bool:
    return bool(sound.extras.blocks) and sound.extras.magic == _MAGIC.get(container)


def check_format(path: Path, sound: Sound) -> list[str]:
    """What writing `sound` to `path` would lose."""
    container, subtype = _encoding(path, sound.subtype)
    losses = []
    if subtype not in (sound.subtype, "FLOAT") and _BITS.get(subtype) != 8 and sound.subtype not in _LOSSY:
        losses.append(f"{path}: {container} cannot hold {sound.subtype} samples, so they are stored as {subtype}.")
    names = [
        f"{tag} tag" for tag in sound.tags if tag not in _TAGS_HELD.get(container, tag).split() and tag != "software"
    ]
    if (names := list(dict.fromkeys([*names, *sound.extras.names]))) and not _copies_extras(container, sound):
        losses.append(f"{path} does not keep the input's {', '.join(names)}.")
    return losses


def write_sound(path: Path, sound: Sound, pieces: Iterable[np.ndarray] | None = None, length: int = 0) -> None:
    """`pieces`, of about `length` samples in all, take the place of the sound's own samples."""
    container, subtype = _encoding(path, sound.subtype)
    channels = sound.samples.shape[1]
    if (
        container in ("WAV", "AIFF")
        and length * channels * _BITS.get(subtype, 64 if subtype == "DOUBLE" else 32) >= 8 << 32
    ):
        raise UserError(f"{path} would be over 4 GB, which {container} cannot hold. Use .rf64 or .flac.")
    with atomic_path(path) as partial:
        try:
            file = soundfile.SoundFile(partial, "w", sound.rate, channels, subtype, format=container)
            for name, text in {} if _copies_extras(container, sound) else sound.tags.items():
                with suppress(soundfile.SoundFileError):  # `check_format` has named it
                    setattr(file, name, text)
        except soundfile.SoundFileError as error:
            raise UserError(f"Cannot write {path}: {getattr(error, 'error_string', error)} Use .wav.") from error
        with file:
            for piece in [sound.samples] if pieces is None else pieces:
                _write_piece(file, piece, path)
        if _copies_extras(container, sound):
            add_extras(partial, sound.extras)


def _write_piece(file: soundfile.SoundFile, samples: np.ndarray, path: Path) -> None:
    try:
        for start in range(0, len(samples), _BLOCK):  # one long Vorbis write overflows the stack
            file.write(_quantised(samples[start : start + _BLOCK], file.subtype))
    except (soundfile.SoundFileError, AssertionError) as error:
        raise UserError(f"Cannot write {path}: {error or 'the disk is full'}") from error


def _quantised(samples: np.ndarray, subtype: str) -> np.ndarray:
    if subtype not in _BITS:
        return samples if subtype in ("FLOAT", "DOUBLE") else samples.clip(-1, 1)
    top = 2 ** (_BITS[subtype] - 1)  # libsndfile would round down
    return np.rint(samples.astype(np.float64) * top).clip(-top, top - 1).astype(np.int32) << (32 - _BITS[subtype])
