"""Reading sound files, through libsndfile."""

import mmap
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import soundfile

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.sounds.streams import Decoder, Stream, decoding, find_streams
from clsgd_lightning.formats.sounds.tags import Extras, read_extras

MAX_SAMPLES = 1_000_000_000
# For each count of channels in Vorbis and Opus: where WAV's channels lie among them, and WAV's mask of their speakers.
VORBIS_LAYOUTS = {
    3: ((0, 2, 1), 0x7),
    4: ((0, 1, 2, 3), 0x33),
    5: ((0, 2, 1, 3, 4), 0x37),
    6: ((0, 2, 1, 5, 3, 4), 0x3F),
    7: ((0, 2, 1, 6, 5, 3, 4), 0x70F),
    8: ((0, 2, 1, 7, 5, 6, 3, 4), 0x63F),
}


@dataclass(frozen=True)
class Sound:
    """samples (T, C), as fractions of full scale and in WAV's order of channels.

    subtype: libsndfile's name for the encoding. bitrate: of the file that it came from, in bits a second.
    """

    samples: np.ndarray
    rate: int
    subtype: str = "PCM_16"
    tags: dict[str, str] = field(default_factory=dict)
    extras: Extras = Extras()
    bitrate: float = 0.0


class SoundReader:
    """Reads a file's streams one after another. `header` is its `Sound` without the samples."""

    def __init__(self, path: Path, file: soundfile.SoundFile, content: mmap.mmap, decoders: ExitStack) -> None:
        self.path, self.file = path, file
        self._content = content
        self._decoders = decoders
        streams, lost = find_streams(content, file)
        self.length = sum(stream.length for stream in streams)
        if not self.length:
            raise UserError(f"{path} is empty.")
        extras = read_extras(path)
        extras = extras._replace(lost=(*extras.lost, *lost))
        self._order: slice | list[int] = slice(None)
        if file.format == "OGG" and file.channels in VORBIS_LAYOUTS and self._has_speakers():
            order, speakers = VORBIS_LAYOUTS[file.channels]
            self._order = list(order)
            extras = extras._replace(speakers=speakers)
        bitrate = 8 * sum(stream.stop - stream.start for stream in streams) * file.samplerate / self.length
        empty = np.empty((0, file.channels), np.float32)
        self.header = Sound(empty, file.samplerate, file.subtype, file.copy_metadata(), extras, bitrate)
        self._waiting = [stream for stream in streams if stream.length]
        self._decoder, self._left = self._next_stream()

    def _has_speakers(self) -> bool:
        """Opus's mapping families above 1 are for Ambisonics and for channels without positions."""
        head = self._content[:128].partition(b"OpusHead")[2]
        return not head or head[10] == 1

    def _next_stream(self) -> tuple[Decoder, int]:
        self._decoders.close()
        stream: Stream = self._waiting.pop(0)
        if stream.container in ("FLAC", "OGG", "MP3"):
            decoder = self._decoders.enter_context(decoding(self._content, stream))
        else:  # a mapped file's pages would count as our memory
            decoder = self._decoders.enter_context(Decoder(self._decoders.enter_context(self.path.open("rb"))))
        if (decoder.samplerate, decoder.channels) != (self.file.samplerate, self.file.channels):
            raise UserError(f"{self.path} joins sounds of different rates or channels. Split it, as with ffmpeg.")
        return decoder, stream.length

    def read(self, count: int) -> np.ndarray:
        """The next `count` samples (T, C), or all that are left."""
        dtype = "float64" if self.file.subtype in ("DOUBLE", "PCM_32", "ALAC_32") else "float32"
        pieces = [np.empty((0, self.file.channels), dtype)]
        while count and (self._left or self._waiting):
            if not self._left:
                self._decoder, self._left = self._next_stream()
            piece = self._decoder.read(min(count, self._left), dtype=dtype, always_2d=True)
            if not len(piece):
                raise UserError(f"{self.path} ends {self._left:,} samples before its header says. Mend or remove it.")
            pieces.append(piece)
            count -= len(piece)
            self._left -= len(piece)
        samples = pieces[1] if len(pieces) == 2 else np.concatenate(pieces)
        if not np.isfinite(samples).all():
            raise UserError(f"{self.path} holds NaN or infinite samples.")
        return samples[:, self._order]


@contextmanager
def open_sound(path: Path) -> Iterator[SoundReader]:
    try:
        with ExitStack() as files:
            stream = files.enter_context(path.open("rb"))
            file = files.enter_context(soundfile.SoundFile(stream))
            content = files.enter_context(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))
            yield SoundReader(path, file, content, files.enter_context(ExitStack()))
    except (soundfile.SoundFileError, OSError) as error:
        cause = getattr(error, "error_string", str(error)).rstrip(".")
        raise UserError(f"Cannot read the sound {path}: {cause}. Mend or remove it.") from error


def read_sound(path: Path) -> Sound:
    """A whole sound file, in memory.

    Parameters
    ----------
    path
        A file of any format that `clsgd denoise` reads.

    Returns
    -------
    Sound
        Its `samples` (T, C) as fractions of full scale, and its `rate` in Hz.

    Examples
    --------
    >>> import soundfile
    >>> soundfile.write("note.wav", np.zeros(800), 8000)
    >>> read_sound(Path("note.wav")).rate
    8000
    """
    with open_sound(path) as reader:
        total = reader.length * reader.file.channels
        if total > MAX_SAMPLES:
            raise UserError(f"{path} holds {total:,} samples; the limit is {MAX_SAMPLES:,}. Split it.")
        return replace(reader.header, samples=reader.read(reader.length).astype(np.float32, copy=False))
