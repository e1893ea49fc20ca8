"""What a sound file holds besides its samples. libsndfile knows ten text tags, so whole blocks are copied instead."""

import mmap
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Literal, NamedTuple

_SAMPLE_CHUNKS = b"fmt ,data,fact,PEAK,JUNK,PAD ,FLLR,COMM,SSND,FVER,ds64,desc,peak,kuki,pakt,free".split(b",")
_TEXT_CHUNKS = (b"NAME", b"AUTH", b"(c) ", b"ANNO", b"APPL", b"info")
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
_ID3V1_BYTES = 128
_WAVE_GUID_END = bytes.fromhex("00001000800000aa00389b71")
_LONGEST_CHUNK = 1 << 26


class Extras(NamedTuple):
    """`blocks` can be copied into a file that starts with the same `magic`, and an MP3's `tail` after its frames.

    names: of what is not a text tag. lost: names of what no output keeps.
    speakers: WAV's mask of the channels' positions, or 0.
    """

    magic: bytes = b""
    blocks: tuple[bytes, ...] = ()
    names: tuple[str, ...] = ()
    tail: bytes = b""
    lost: tuple[str, ...] = ()
    speakers: int = 0


class _Chunking(NamedTuple):
    """How a container lays out its chunks, in bytes."""

    first: int
    name: int
    size: int
    order: Literal["little", "big"]
    alignment: int
    counts_header: bool = False


_CHUNKINGS = {
    b"RIFF": _Chunking(first=12, name=4, size=4, order="little", alignment=2),
    b"RF64": _Chunking(first=12, name=4, size=4, order="little", alignment=2),
    b"RIFX": _Chunking(first=12, name=4, size=4, order="big", alignment=2),
    b"FORM": _Chunking(first=12, name=4, size=4, order="big", alignment=2),
    b"caff": _Chunking(first=8, name=4, size=8, order="big", alignment=1),
    b"riff": _Chunking(first=40, name=16, size=8, order="little", alignment=8, counts_header=True),
}


def _chunks(content: mmap.mmap, layout: _Chunking) -> Iterator[tuple[bytes, int, int, int]]:
    """Each chunk's name, its start, and the start and end of its body, for as long as they look like chunks."""
    start = layout.first
    while (body := start + layout.name + layout.size) <= len(content):
        name = content[start : start + 4]
        size = int.from_bytes(content[start + layout.name : body], layout.order)
        if name == b"data" and size == 256**layout.size - 1:  # too long for the field, or written to a pipe
            size = int.from_bytes(content[28:36], "little") if content[:4] == b"RF64" else len(content) - body
        end = max(body, start + size) if layout.counts_header else body + size
        is_named = layout.name > 4 or re.fullmatch(rb"[ -~]{4}", name)
        if not is_named or (end > len(content) and name not in (b"data", b"SSND")):
            return
        yield name, start, body, end
        start = end + -end % layout.alignment


def _chunk_extras(content: mmap.mmap) -> Extras:
    magic = content[:4]
    blocks = []
    names = []
    lost = []
    speakers = reached = 0
    for name, start, body, reached in _chunks(content, _CHUNKINGS[magic]):
        if name == b"fmt " and content[body : body + 2] == b"\xfe\xff":
            speakers = int.from_bytes(content[body + 20 : body + 24], "little")
            if content[body + 28 : body + 40] != _WAVE_GUID_END:
                lost.append("mark as Ambisonic")
        if name in _SAMPLE_CHUNKS:
            continue
        label = f"{name.decode('ascii', 'ignore').strip()} chunk"
        if reached - body > _LONGEST_CHUNK:
            lost.append(label)
            continue
        blocks.append(content[start:reached] + bytes((reached - body) % 2))
        if name not in _TEXT_CHUNKS and content[body : body + 4] != b"INFO":
            names.append(label)
    if reached > len(content):
        lost.append(f"declared length: it is cut {reached - len(content):,} bytes short")
    elif len(content) - reached > 8:
        lost.append(f"{len(content) - reached:,} bytes after the last chunk")
    return Extras(magic, tuple(blocks), tuple(names), lost=tuple(lost), speakers=speakers)


def set_speakers(path: Path, speakers: int) -> None:
    """In a WAVE_FORMAT_EXTENSIBLE file, where libsndfile writes the usual mask for that many channels."""
    with path.open("rb+") as file:
        file.seek(file.read(256).index(b"fmt ") + 28)
        file.write(speakers.to_bytes(4, "little"))


def skip_tags(content: mmap.mmap, position: int) -> int:
    """Past any ID3 and APE tags that start at `position`."""
    while True:
        head = content[position : position + 16]
        if len(head) == 16 and head.startswith(b"ID3"):
            footer = 10 if head[5] & 0x10 else 0
            position += 10 + _seven_bit(head[6:10]) + footer
        elif head.startswith(b"APETAGEX"):
            position += 32 + int.from_bytes(head[12:16], "little")
        elif head.startswith(b"TAG"):
            position += _ID3V1_BYTES
        else:
            return position


def _closing_tags(content: mmap.mmap) -> tuple[bytes, list[str]]:
    """ID3v1 and APE tags at the end of a file, and their names."""
    start = len(content)
    names = []
    if content[-_ID3V1_BYTES:].startswith(b"TAG"):
        start -= _ID3V1_BYTES
        names.append("ID3v1 tag")
    footer = content[max(0, start - 32) : start]
    if footer.startswith(b"APETAGEX"):
        header = 32 if footer[23] & 0x80 else 0
        start -= int.from_bytes(footer[12:16], "little") + header
        names.append("APE tag")
    return content[max(0, start) :], names


def _flac_blocks(file: IO[bytes], start: int = 0) -> Iterator[bytes]:
    """It leaves the file at the first frame of sound."""
    file.seek(start + 4)
    for header in iter(lambda: file.read(4), b""):
        if len(header) < 4:
            return
        yield bytes([header[0] & 0x7F]) + header[1:] + file.read(int.from_bytes(header[1:]))
        if header[0] & 0x80:
            return


def _comment_keys(comments: bytes) -> list[str]:
    """Returns the keys of Vorbis comments: a vendor, a count, and KEY=value texts, each after its length."""
    position = 8 + int.from_bytes(comments[:4], "little")
    keys = []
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
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content[:4] in _CHUNKINGS:
            return _chunk_extras(content)
        if content[:4] == b".snd":
            annotation = content[24 : int.from_bytes(content[4:8])]
            return Extras(lost=("annotation",) if annotation.strip(b"\0") else ())
        if content[:4] == b"OggS":
            start = content[: 1 << 16]
            return Extras(
                names=tuple(_comment_keys(start.partition(b"\x03vorbis")[2] or start.partition(b"OpusTags")[2]))
            )
        opening = content[: skip_tags(content, 0)]
        tail, closing_names = _closing_tags(content)
        if content[len(opening) : len(opening) + 4] != b"fLaC":
            return Extras(b"ID3", (opening,) if opening else (), (*_id3_names(opening), *closing_names), tail)
        blocks = tuple(block for block in _flac_blocks(file, len(opening)) if block[0] in _FLAC_BLOCKS)
    names = []
    for block in blocks:
        names += _comment_keys(block[4:]) if block[0] == 4 else [_FLAC_BLOCKS[block[0]]]
    return Extras(b"fLaC", blocks, tuple(names), lost=("ID3 tag", *closing_names) if opening else tuple(closing_names))


def add_extras(path: Path, extras: Extras) -> None:
    """To a file of the same kind that libsndfile wrote without tags."""
    with path.open("rb+") as file:
        if extras.magic in (b"RIFF", b"FORM"):
            file.write(b"\0" * (file.seek(0, os.SEEK_END) % 2) + b"".join(extras.blocks))
            size = file.tell() - 8
            file.seek(4)
            file.write(size.to_bytes(4, "little" if extras.magic == b"RIFF" else "big"))
            return
        head = b"".join(extras.blocks)
        if extras.magic == b"fLaC":
            *blocks, last = [block for block in _flac_blocks(file) if block[0] == 0] + list(extras.blocks)
            head = b"".join([b"fLaC", *blocks, bytes([last[0] | 0x80]), last[1:]])
        with tempfile.TemporaryFile(dir=path.parent) as frames:
            shutil.copyfileobj(file, frames)
            file.seek(frames.seek(0))
            file.write(head)
            shutil.copyfileobj(frames, file)
            file.write(extras.tail)
            file.truncate()
