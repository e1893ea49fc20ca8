"""Writing sound files, saying what a container cannot hold, and reading the result back before it gets its name."""

import io
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.formats.folders import SOUND_SUFFIXES
from clsgd_lightning.formats.sounds.reading import VORBIS_LAYOUTS, Sound, open_sound
from clsgd_lightning.formats.sounds.tags import add_extras, set_speakers

_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_BITS |= {"ALAC_16": 16, "ALAC_20": 20, "ALAC_24": 24, "ALAC_32": 32}
_FLOATS = {"FLOAT": 32, "DOUBLE": 64}
_BLOCK = 1 << 16
_CONTAINERS = {".aif": "AIFF", ".aifc": "AIFF", ".oga": "OGG", ".opus": "OGG"}
_LOSSY = ("VORBIS", "OPUS", "MPEG_LAYER_I", "MPEG_LAYER_II", "MPEG_LAYER_III")
_MAGIC = {"WAV": b"RIFF", "AIFF": b"FORM", "FLAC": b"fLaC", "MP3": b"ID3"}
_TAGS_OF = {
    "WAV": "title copyright software artist comment date album tracknumber genre",
    "AIFF": "title copyright software artist comment",
    "MP3": "title artist comment date album tracknumber genre",
    "AU": "",
    "W64": "",
}
_PLAIN_SPEAKERS = (0, 0x3, 0x4)  # unknown, stereo and mono, which need no mask
# The lowest sample rate of each version of MPEG, and its bitrates in kb/s.
_MP3_BITRATES = {
    32_000: (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    16_000: (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    0: (8, 16, 24, 32, 40, 48, 56, 64),
}
_OPUS_BITRATES = (6_000, 256_000)  # for each channel, at libsndfile's two ends
_GENEROUS_BITRATE = 128_000  # for each channel; Vorbis has about that at quality 8


def _encoding(path: Path, subtype: str) -> tuple[str, str]:
    suffix = path.suffix.lower()
    if suffix not in SOUND_SUFFIXES:
        raise UserError(f"Cannot write a sound to {path}. Use one of: {' '.join(SOUND_SUFFIXES)}.")
    container = _CONTAINERS.get(suffix, suffix[1:].upper())
    if container == "OGG":
        return container, "OPUS" if suffix == ".opus" or subtype == "OPUS" else "VORBIS"
    if container == "MP3":
        return container, "MPEG_LAYER_III"
    if subtype in _LOSSY:
        return container, "PCM_16"
    # Block codecs such as ADPCM would pad the length.
    choices = [subtype] if subtype in (*_BITS, *_FLOATS, "ULAW", "ALAW") else []
    if subtype in _BITS:
        choices += [name for name, bits in _BITS.items() if name.startswith("PCM") and bits >= _BITS[subtype]]
    choices += ["FLOAT", "PCM_24"]
    return container, next(name for name in choices if soundfile.check_format(container, name))


def _compression(subtype: str, sound: Sound) -> dict[str, Any]:
    """A second lossy generation gets at least the first one's bitrate, and never a poor one."""
    bitrate = sound.bitrate if sound.subtype in _LOSSY else np.inf
    for_each_channel = bitrate / sound.samples.shape[1]
    if subtype == "VORBIS":
        return {"compression_level": 0.0 if _GENEROUS_BITRATE < for_each_channel < np.inf else 0.2}
    if subtype == "OPUS":
        wanted = max(for_each_channel, _GENEROUS_BITRATE)
        return {"compression_level": float(np.interp(wanted, _OPUS_BITRATES, (1, 0)))}
    if subtype == "MPEG_LAYER_III":
        rates = next(rates for lowest, rates in _MP3_BITRATES.items() if sound.rate >= lowest)
        wanted = max(0.95 * bitrate / 1000, rates[-1] / 2)  # headers and padding add a little to the nominal rate
        chosen = next((rate for rate in rates if rate >= wanted), rates[-1])
        return {"compression_level": (rates[-1] - chosen) / (rates[-1] - rates[0]), "bitrate_mode": "CONSTANT"}
    return {}


def _mp3_gain(sound: Sound, options: dict[str, Any]) -> float:
    """At most constant bitrates LAME turns the level down by a few percent. A test tone shows by how much."""
    tone = 0.5 * np.sin(2 * np.pi * 440 * np.arange(sound.rate // 2) / sound.rate)
    content = io.BytesIO()
    soundfile.write(content, np.tile(tone[:, None], sound.samples.shape[1]), sound.rate, format="MP3", **options)
    content.seek(0)
    return round(float(soundfile.read(content)[0].std() / tone.std()), 2)


def _copies_extras(container: str, sound: Sound) -> bool:
    return bool(sound.extras.blocks or sound.extras.tail) and sound.extras.magic == _MAGIC.get(container)


def _keeps_speakers(container: str, sound: Sound) -> bool:
    speakers = sound.extras.speakers
    if speakers in _PLAIN_SPEAKERS or container in ("WAV", "RF64"):
        return True
    usual = VORBIS_LAYOUTS.get(sound.samples.shape[1], ((), 0))[1]
    return container in ("OGG", "FLAC") and speakers == usual


def check_format(path: Path, sound: Sound) -> list[str]:
    """What writing `sound` to `path` would lose."""
    container, subtype = _encoding(path, sound.subtype)
    losses = []
    same_depth = _BITS.get(subtype, 0) == _BITS.get(sound.subtype)
    if subtype != sound.subtype and not same_depth and sound.subtype not in _LOSSY:
        losses.append(f"{path}: the input's {sound.subtype} samples are stored as {subtype} in this {container} file.")
    names = []
    if not _copies_extras(container, sound):
        known = _TAGS_OF.get(container)
        names += [f"{tag} tag" for tag in sound.tags if known is not None and tag not in (*known.split(), "software")]
        names += sound.extras.names
    if not _keeps_speakers(container, sound):
        names.append(f"speaker positions (mask {sound.extras.speakers:#x})")
    names += sound.extras.lost
    if names:
        losses.append(f"{path} does not keep the input's {', '.join(dict.fromkeys(names))}.")
    return losses


def _quantised(samples: np.ndarray, subtype: str) -> np.ndarray:
    if subtype not in _BITS:
        return samples if subtype in _FLOATS else samples.clip(-1, 1)
    top = 2 ** (_BITS[subtype] - 1)  # libsndfile would round down
    return np.rint(samples.astype(np.float64) * top).clip(-top, top - 1).astype(np.int32) << (32 - _BITS[subtype])


def _write_samples(file: soundfile.SoundFile, pieces: Iterable[np.ndarray], gain: float) -> tuple[int, float]:
    """Returns their count and their peak. The encoder's `gain` is undone."""
    order = np.arange(file.channels)
    if file.format == "OGG" and file.channels in VORBIS_LAYOUTS:
        order = np.argsort(VORBIS_LAYOUTS[file.channels][0])
    count = 0
    peak = 0.0
    for piece in pieces:
        for start in range(0, len(piece), _BLOCK):  # one long Vorbis write overflows the stack
            block = piece[start : start + _BLOCK, order]
            samples = _quantised(block, file.subtype)
            file.write(samples if gain == 1 else samples / gain)
            peak = max(peak, float(np.abs(block).max()))
        count += len(piece)
    return count, peak


def _read_back(partial: Path, path: Path, meant: tuple[int, int, int, str]) -> None:
    """libsndfile reports no error when its last write fails."""
    try:
        with open_sound(partial) as reader:
            found = (reader.length, reader.file.channels, reader.file.samplerate, reader.file.subtype)
            is_whole = found == meant and not reader.header.extras.lost
    except UserError:
        is_whole = False
    if not is_whole:
        raise UserError(f"{path} was not written, since it did not read back whole. Is the disk full?")


def write_sound(path: Path, sound: Sound, pieces: Iterable[np.ndarray] | None = None, length: int = 0) -> list[str]:
    """`pieces`, of about `length` samples in all, take the place of the sound's own. Returns a warning if it clips."""
    container, subtype = _encoding(path, sound.subtype)
    channels = sound.samples.shape[1]
    speakers = sound.extras.speakers
    if container in ("WAV", "AIFF") and length * channels * (_BITS | _FLOATS).get(subtype, 8) >= 8 << 32:
        raise UserError(f"{path} would be over 4 GB, which {container} cannot hold. Use .rf64 or .flac.")
    has_mask = container in ("WAV", "RF64") and speakers not in _PLAIN_SPEAKERS
    kind = "WAVEX" if has_mask and container == "WAV" else container
    with atomic_path(path) as partial:
        name = os.fsencode(partial) if os.name == "posix" else partial
        try:
            options = _compression(subtype, sound)
            gain = _mp3_gain(sound, options) if container == "MP3" else 1.0
            with soundfile.SoundFile(name, "w", sound.rate, channels, subtype, format=kind, **options) as file:
                for tag, text in {} if _copies_extras(container, sound) else sound.tags.items():
                    with suppress(soundfile.SoundFileError):  # `check_format` has named it
                        setattr(file, tag, text)
                count, peak = _write_samples(file, [sound.samples] if pieces is None else pieces, gain)
        except (soundfile.SoundFileError, AssertionError) as error:
            cause = getattr(error, "error_string", "") or "The disk is full."
            raise UserError(f"Cannot write {path}: {cause} Check the disk, or use .wav.") from error
        if has_mask:
            set_speakers(partial, speakers)
        if _copies_extras(container, sound):
            add_extras(partial, sound.extras)
        _read_back(partial, path, (count, channels, sound.rate, subtype))
    if peak > 1 and sound.subtype in _FLOATS and subtype not in _FLOATS:
        return [f"{path}: the sound peaks at {peak:.3g} times full scale, and is clipped. Use .wav to keep it."]
    return []
