"""A sound is decoded to its end, and keeps its channels, encoding and bitrate."""

import io
import os
import struct
from pathlib import Path

import mutagen
import numpy as np
import pytest
import soundfile
from mutagen import apev2, id3

RATE = 48_000


def tone(seconds, hertz=440):
    time = np.arange(int(seconds * RATE)) / RATE
    return 0.3 * np.sin(2 * np.pi * hertz * time) * np.exp(-time) + np.random.default_rng(0).normal(0, 1e-3, len(time))


def encoded(samples, container, rate=RATE, **options):
    content = io.BytesIO()
    soundfile.write(content, samples, rate, format=container, **options)
    return content.getvalue()


def pitches(samples):
    return np.rint(np.abs(np.fft.rfft(samples, axis=0)).argmax(axis=0) * RATE / len(samples)).astype(int).tolist()


@pytest.fixture
def copied(clsgd):
    def run(name, content, target="out.wav"):
        Path(name).write_bytes(content)
        clsgd("denoise", name, "-o", target, "--strength", "0")
        return soundfile.read(os.fsencode(target))[0]

    return run


def test_a_vbr_mp3_without_a_length_is_decoded_to_its_end(copied):
    content = encoded(np.r_[np.random.default_rng(0).normal(0, 0.2, RATE // 2), tone(4) / 50], "MP3")
    headless = content[content.index(b"\xff\xfb", 100) :]
    assert soundfile.info(io.BytesIO(headless)).duration < 4
    assert len(copied("in.mp3", headless)) / RATE == pytest.approx(4.5, abs=0.06)


@pytest.mark.parametrize("container", ["MP3", "OGG", "FLAC"])
def test_joined_files_come_out_whole_or_are_refused(copied, refused, container):
    parts = [encoded(tone(1, hertz), container) for hertz in (300, 500, 700)]
    between = b"TAG".ljust(128) + b"ID3\4\0\0\0\0\0\x20" + bytes(32) if container == "MP3" else b""
    result = copied(f"in.{container}", between.join(parts))
    assert len(result) == 3 * RATE and pitches(result.reshape(3, RATE).T) == [300, 500, 700]
    Path(f"mixed.{container}").write_bytes(parts[0] + encoded(tone(1), container, 32_000))
    assert "different rates" in refused("denoise", f"mixed.{container}", "-o", "out.wav")


@pytest.mark.parametrize("declared", [0, RATE // 2])
def test_a_flac_is_longer_than_it_says(copied, declared):
    content = bytearray(encoded(tone(1), "FLAC"))
    content[22:26] = declared.to_bytes(4)
    np.testing.assert_allclose(copied("in.flac", content, "out.flac"), tone(1), atol=1e-4)


def test_cut_files_and_trailing_bytes(copied, refused, caplog):
    wave, flac = encoded(tone(1), "WAV"), encoded(tone(1), "FLAC")
    assert len(copied("cut.wav", wave[:-2000])) == RATE - 1000 and "2,000 bytes short" in caplog.text
    Path("cut.flac").write_bytes(flac[:-2000])
    assert "cut.flac" in refused("denoise", "cut.flac", "-o", "out.wav")
    for container in ("WAV", "FLAC", "MP3", "AIFF", "OGG"):
        caplog.clear()
        assert len(copied(f"whole.{container}", encoded(tone(1), container))) == RATE and "Warning" not in caplog.text
        assert len(copied(f"tail.{container}", encoded(tone(1), container) + b"\1payload" * 500)) == RATE
        assert " bytes " in caplog.text or "bytes after" in caplog.text, container


@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_surround_channels_keep_their_speakers(copied, subtype):
    in_vorbis_order = [200, 400, 300, 500, 600, 60]  # L C R Ls Rs LFE
    content = encoded(np.stack([tone(1, hertz) for hertz in in_vorbis_order], 1), "OGG", subtype=subtype)
    assert pitches(copied("in.ogg", content)) == [200, 300, 400, 60, 500, 600]
    assert Path("out.wav").read_bytes()[40:44] == struct.pack("<I", 0x3F)
    assert pitches(copied("back.wav", Path("out.wav").read_bytes(), "out.ogg")) == in_vorbis_order


def test_a_speaker_mask_is_kept_or_named(copied, caplog):
    content = bytearray(encoded(np.tile(tone(0.2)[:, None], 4), "WAVEX"))
    content[40:44] = struct.pack("<I", 0x107)
    copied("in.wav", content)
    assert Path("out.wav").read_bytes()[40:44] == content[40:44] and "Warning" not in caplog.text
    copied("in.wav", content, "out.flac")
    assert "speaker positions (mask 0x107)" in caplog.text


@pytest.mark.parametrize(
    ("container", "subtype", "suffix", "stored"),
    [
        ("CAF", "ALAC_16", "caf", "ALAC_16"),
        ("CAF", "ALAC_24", "caf", "ALAC_24"),
        ("CAF", "ALAC_24", "wav", "PCM_24"),
        ("RF64", "PCM_24", "rf64", "PCM_24"),
        ("W64", "DOUBLE", "w64", "DOUBLE"),
        ("AU", "ULAW", "au", "ULAW"),
        ("AIFF", "PCM_32", "aiff", "PCM_32"),
        ("WAV", "IMA_ADPCM", "wav", "FLOAT"),
    ],
)
def test_samples_come_back_and_a_new_encoding_is_named(copied, caplog, container, subtype, suffix, stored):
    result = copied(f"in.{container}", encoded(tone(0.5), container, subtype=subtype), f"out.{suffix}")
    assert np.array_equal(result, soundfile.read(f"in.{container}")[0])
    assert soundfile.info(f"out.{suffix}").subtype == stored
    assert ("Warning" in caplog.text) == (subtype == "IMA_ADPCM")


def test_clipping_is_named(copied, caplog):
    copied("in.wav", encoded(5 * tone(0.2), "WAV", subtype="FLOAT"), "out.flac")
    assert "is clipped" in caplog.text


@pytest.mark.parametrize(("level", "bitrate"), [(0, 320_000), (0.44, 192_000)])
def test_an_mp3_keeps_its_bitrate_and_its_closing_tags(clsgd, level, bitrate):
    Path("in.mp3").write_bytes(encoded(tone(2), "MP3", compression_level=level, bitrate_mode="CONSTANT"))
    ape, tags = apev2.APEv2(), id3.ID3()
    ape["Gain"] = "-3 dB"
    ape.save("in.mp3")
    tags.add(id3.TIT2(text="Take"))
    tags.save("in.mp3", v1=2)
    clsgd("denoise", "in.mp3", "-o", "out.mp3")
    for name in ("in.mp3", "out.mp3"):
        assert mutagen.File(name).info.bitrate == pytest.approx(bitrate, rel=0.01)
    assert soundfile.read("out.mp3")[0].std() == pytest.approx(soundfile.read("in.mp3")[0].std(), rel=0.01)
    assert apev2.APEv2("out.mp3")["Gain"] == "-3 dB" and Path("out.mp3").read_bytes()[-128:-121] == b"TAGTake"


def test_an_output_folder_whose_name_is_not_utf_8(copied):
    assert len(copied("in.wav", encoded(tone(0.2), "WAV"), os.fsdecode(b"caf\xe9/out.flac"))) == RATE // 5
