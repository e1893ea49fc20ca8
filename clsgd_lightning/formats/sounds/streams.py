"""Finding every stream of sound in a file, and its true length.

libsndfile stops where a header says, or where it guesses an MP3 to end, and reads only the first of joined files.
So compressed files are cut into their streams, and each is decoded once to the end and counted.
"""

import io
import mmap
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import soundfile

from clsgd_lightning.formats.sounds.tags import skip_tags

_MP3_LENGTH_FRAME = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]..(?:..)?\0{7,32}(?:Xing|Info|VBRI)", re.DOTALL)
_STREAM_STARTS = {
    "FLAC": re.compile(rb"fLaC[\0\x80]\0\0\x22"),
    "OGG": re.compile(rb"OggS\0\x02"),
    "MP3": _MP3_LENGTH_FRAME,
}
_FLAC_LENGTH_AT = 21  # its 36 bits start in the lower half of this byte
_WIDEST_BITRATE_RATIO = 64  # of an MP3's first frame to its average one
_LONGEST_MP3_FRAME = 1441
_OGG_HEADER_BYTES = 27  # its last byte counts the sizes that follow
_BLOCK = 1 << 16


@dataclass(frozen=True)
class Stream:
    """Bytes `start` to `stop` of a file, which decode to `length` samples."""

    start: int
    stop: int
    container: str
    length: int = 0


class Decoder(soundfile.SoundFile):
    """Reads straight on. soundfile would seek after each read, which fails where the length is unknown."""

    def seekable(self) -> bool:
        return False


class _View(io.RawIOBase):
    """A stream as a file of its own, without a length that would stop the decoder early."""

    def __init__(self, content: mmap.mmap, stream: Stream) -> None:
        self.content, self.stream = content, stream
        self.size = stream.stop - stream.start
        self.position = 0
        guesses_length = stream.container == "MP3" and not _MP3_LENGTH_FRAME.match(content, stream.start)
        self.claimed_size = self.size * _WIDEST_BITRATE_RATIO if guesses_length else self.size

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self.position, io.SEEK_END: self.claimed_size}[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        first = self.stream.start + self.position
        data = bytearray(self.content[first : min(first + len(buffer), self.stream.stop)])
        if self.position > self.size:  # where the decoder looks for a closing tag
            data = bytearray(max(0, min(len(buffer), self.claimed_size - self.position)))
        if self.stream.container == "FLAC":
            for place, mask in enumerate((0xF0, 0, 0, 0, 0), _FLAC_LENGTH_AT - self.position):
                if 0 <= place < len(data):
                    data[place] &= mask
        buffer[: len(data)] = bytes(data)
        self.position += len(data)
        return len(data)


@contextmanager
def decoding(content: mmap.mmap, stream: Stream) -> Iterator[Decoder]:
    with Decoder(_View(content, stream)) as decoder:
        yield decoder


def _declared_flac_length(content: mmap.mmap, stream: Stream) -> int:
    at = stream.start + _FLAC_LENGTH_AT
    return int.from_bytes(content[at : at + 5]) & (1 << 36) - 1


def _counted(content: mmap.mmap, stream: Stream, notes: list[str]) -> Stream:
    """With its length, and for MP3 with the byte at which the decoder stopped."""
    view = _View(content, stream)
    declared = _declared_flac_length(content, stream) if stream.container == "FLAC" else 0
    length = 0
    with Decoder(view) as decoder:
        block = np.empty((_BLOCK, decoder.channels), np.float32)
        try:
            # Up to the declared length first, so that junk after it is told apart from damage.
            while count := len(decoder.read(out=block[: declared - length] if length < declared else block)):
                length += count
        except soundfile.SoundFileError:
            if not length == declared > 0:
                raise
            if skip_tags(content, stream.stop - 128) != stream.stop:
                notes.append("bytes after the sound")
    if length < declared:
        raise soundfile.SoundFileRuntimeError(f"it ends after {length:,} of its {declared:,} samples")
    stop = stream.start + min(view.position, view.size) if stream.container == "MP3" else stream.stop
    return replace(stream, stop=stream.stop if view.claimed_size > view.size else stop, length=length)


def _mp3_streams(content: mmap.mmap, span: Stream, notes: list[str]) -> Iterator[Stream]:
    """Frames may go on after as many as the first one declares."""
    start = skip_tags(content, span.start)
    while span.stop - start > _LONGEST_MP3_FRAME or (start == span.start and start < span.stop):
        try:
            stream = _counted(content, replace(span, start=start), notes)
        except soundfile.SoundFileError:
            break
        if not stream.length:
            break
        yield stream
        start = skip_tags(content, stream.stop)
    rest = content[start : span.stop].strip(b"\0")
    if rest and not (rest[0] == 0xFF and len(rest) <= _LONGEST_MP3_FRAME):  # a frame of padding is no loss
        notes.append(f"{len(rest):,} bytes that are not sound")


def _after_last_ogg_page(content: mmap.mmap) -> bytes:
    table = content.rfind(b"OggS\0") + _OGG_HEADER_BYTES
    sizes = content[table : table + int.from_bytes(content[table - 1 : table])]
    return content[table + len(sizes) + sum(sizes) :]


def find_streams(content: mmap.mmap, whole: soundfile.SoundFile) -> tuple[list[Stream], list[str]]:
    """The streams of a file that libsndfile has opened, and names for what lies outside them."""
    if whole.format not in _STREAM_STARTS:
        return [Stream(0, len(content), whole.format, whole.frames)], []
    first = skip_tags(content, 0)
    starts = {first, *(mark.start() for mark in _STREAM_STARTS[whole.format].finditer(content, first))}
    streams: list[Stream] = []
    notes: list[str] = []
    for start, stop in pairwise([*sorted(starts), len(content)]):
        span = Stream(start, stop, whole.format)
        if whole.format == "MP3":
            streams += _mp3_streams(content, span, notes)
        elif whole.format == "OGG" and content.find(b"OggS", start + 4, stop) < 0:
            raise soundfile.SoundFileRuntimeError("it holds several streams side by side. Extract one with ffmpeg")
        else:
            streams.append(_counted(content, span, notes))
    if whole.format == "OGG" and _after_last_ogg_page(content):
        notes.append("bytes after the sound")
    if len(streams) > 1:
        notes.append(f"division into {len(streams)} streams, which are joined under the tags of the first")
    return streams, notes
