"""What a sound file holds besides its samples. libsndfile knows ten text tags, so whole blocks are copied instead."""

import os
import shutil
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

_SAMPLE_CHUNKS = (b"fmt ", b"data", b"fact", b"PEAK", b"JUNK", b"PAD ", b"FLLR", b"COMM", b"SSND", b"FVER")
_TEXT_CHUNKS = (b"NAME", b"AUTH", b"(c) ", b"ANNO", b"APPL")
_TEXT_KEYS = {
    "title",
    "copyright",
    "software",
    "encoder",
    "artist",
    "comment",
    "date",
    "album",
    "license",
    "tracknumber",
    "genre",
}
_TEXT_FRAMES = {"TIT2", "TPE1", "TALB", "COMM", "TDRC", "TYER", "TRCK", "TCON", "TSSE", "TLEN"}
_FLAC_BLOCKS = {2: "application data", 4: "", 5: "cue sheet", 6: "cover art"}


class Extras(NamedTuple):
    """`blocks` can be copied into a file that starts with the same `magic`. `names` are of what is not a text tag."""

    magic: bytes = b""
    blocks: tuple[bytes, ...] = ()
    names: tuple[str, ...] = ()


def _chunks(file: IO[bytes], order: str) -> Iterator[bytes]:
    position = file.seek(12)
    while len(header := file.read(8)) == 8:
        size = struct.unpack(f"{order}I", header[4:])[0]
        if header[:4] not in _SAMPLE_CHUNKS and len(body := file.read(min(size, 1 << 26))) == size:
            yield header + body + b"\0" * (size % 2)
        position = file.seek(position + 8 + size + size % 2)


def _flac_blocks(file: IO[bytes]) -> Iterator[bytes]:
    """It leaves the file at the first frame of sound."""
    file.seek(4)
    while len(header := file.read(4)) == 4:
        yield bytes([header[0] & 0x7F]) + header[1:] + file.read(int.from_bytes(header[1:]))
        if header[0] & 0x80:
            return


def _comment_keys(comments: bytes) -> list[str]:
    """Of Vorbis comments: a vendor, a count, and KEY=value texts, each after its length."""
    position, keys = 8 + int.from_bytes(comments[:4], "little"), []
    for _ in range(min(1000, int.from_bytes(comments[position - 4 : position], "little"))):
        size = int.from_bytes(comments[position : position + 4], "little")
        keys.append(comments[position + 4 : position + 4 + min(size, 40)].partition(b"=")[0].decode("ascii", "ignore"))
        position += 4 + size
    return [f"{key} tag" for key in keys if key.isprintable() and key and key.lower() not in _TEXT_KEYS]


def _seven_bit(size: bytes) -> int:
    return sum(byte << 7 * place for place, byte in enumerate(reversed(size)))


def _id3_names(tag: bytes) -> Iterator[str]:
    position = 10
    while (name := tag[position : position + 4].decode("ascii", "ignore")).isalnum():
        yield from [] if name in _TEXT_FRAMES else ["cover art" if name == "APIC" else f"{name} tag"]
        size = tag[position + 4 : position + 8]
        position += 10 + (_seven_bit(size) if tag[3] > 3 else int.from_bytes(size))


def read_extras(path: Path) -> Extras:
    with path.open("rb") as file:
        start = file.read(1 << 16)
        if (magic := start[:4]) in (b"RIFF", b"FORM"):
            chunks = tuple(_chunks(file, "<" if magic == b"RIFF" else ">"))
            others = (chunk[:4] for chunk in chunks if chunk[:4] not in _TEXT_CHUNKS and chunk[8:12] != b"INFO")
            return Extras(magic, chunks, tuple(f"{name.decode('ascii', 'ignore').strip()} chunk" for name in others))
        if magic == b"fLaC":
            blocks = tuple(block for block in _flac_blocks(file) if block[0] in _FLAC_BLOCKS)
            names = (_comment_keys(block[4:]) if block[0] == 4 else [_FLAC_BLOCKS[block[0]]] for block in blocks)
            return Extras(magic, blocks, tuple(name for group in names for name in group))
        if magic[:3] == b"ID3":
            file.seek(0)
            tag = file.read(10 + _seven_bit(start[6:10]) + 10 * bool(start[5] & 0x10))
            return Extras(b"ID3", (tag,), tuple(_id3_names(tag)))
    comments = start.partition(b"\x03vorbis")[2] or start.partition(b"OpusTags")[2]
    return Extras(names=tuple(_comment_keys(comments))) if magic == b"OggS" else Extras()


def add_extras(path: Path, extras: Extras) -> None:
    """To a file of the same kind that libsndfile wrote without tags."""
    with path.open("rb+") as file:
        if extras.magic in (b"RIFF", b"FORM"):
            file.write(b"\0" * (file.seek(0, os.SEEK_END) % 2) + b"".join(extras.blocks))
            size = file.tell() - 8
            file.seek(4)
            file.write(size.to_bytes(4, "little" if extras.magic == b"RIFF" else "big"))
            return
        head = extras.blocks[0]
        if extras.magic == b"fLaC":
            *blocks, last = [block for block in _flac_blocks(file) if block[0] == 0] + list(extras.blocks)
            head = b"".join([b"fLaC", *blocks, bytes([last[0] | 0x80]), last[1:]])
        with tempfile.TemporaryFile(dir=path.parent) as frames:
            shutil.copyfileobj(file, frames)
            file.seek(frames.seek(0))
            file.write(head)
            shutil.copyfileobj(frames, file)
            file.truncate()
