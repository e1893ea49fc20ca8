from pathlib import Path

import mutagen
import numpy as np
import pytest
import soundfile
from mutagen import flac, id3

from clsgd_lightning import DoubtfulResultWarning, denoise, train
from clsgd_lightning.evaluation.metrics import snr_gain
from clsgd_lightning.noise.hum import mains_hum
from clsgd_lightning.noise.sounds import sound_spectrum
from clsgd_lightning.restoration.audio import recordings


def note(rate, pitch=294, seconds=1.0, decay=2):
    time = np.arange(int(seconds * rate)) / rate
    return 0.3 * np.exp(-decay * time) * sum(np.sin(2 * np.pi * pitch * k * time) / k**1.5 for k in range(1, 6))


def hiss(length, slope=0.0):
    white = np.fft.rfft(np.random.default_rng(0).standard_normal(length))
    noise = np.fft.irfft(white * np.linspace(0, 1, len(white)).clip(0.002) ** (-slope / 2), length)
    return noise / noise.std()


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("rate", [8000, 44_100, 96_000])
def test_white_and_pink_hiss_at_any_rate(rate, slope):
    clean = note(rate)
    noisy = clean + clean.std() / 10**0.5 * hiss(rate, slope)
    assert snr_gain(clean, noisy, denoise(noisy, rate=rate)) > 6


def test_a_held_note_is_not_noise_and_a_clean_one_comes_back():
    held = note(16_000, decay=0)
    assert np.median(sound_spectrum(held + 0.01 * hiss(16_000), 16_000)) == pytest.approx(1e-4, rel=0.12)
    assert np.std(denoise(held + 0.01 * hiss(16_000), rate=16_000) - held) < 0.005
    assert np.std(denoise(note(16_000), rate=16_000) - note(16_000)) < 1e-3


@pytest.mark.parametrize("mains", [50.05, 59.9])
def test_hum_goes_and_a_note_on_its_multiple_stays(mains):
    clean, time = note(16_000, 300, 4, 1), np.arange(64_000) / 16_000
    hum = sum(0.03 / k * np.sin(2 * np.pi * mains * k * time + k) for k in (1, 2, 3, 7))
    assert np.std(denoise(clean + hum + 0.003 * hiss(64_000), rate=16_000) - clean) < 0.12 * hum.std()
    assert not mains_hum(note(16_000, 2 * mains, 4, 1) + 0.003 * hiss(64_000), 16_000)[0].any()


def test_clicks_and_attacks_stay_sharp():
    clean = np.concatenate([np.zeros(8000), note(16_000, 880)])
    clean[3000:3003] = 0.2, -0.3, 0.1
    result = denoise(clean + 0.01 * hiss(len(clean)), rate=16_000)
    assert np.abs(result - clean)[2990:3010].max() < 0.03
    assert result[7800:7980].std() < 0.004  # no echo before the attack


def test_blocks_join_without_a_seam(monkeypatch):
    clean = np.tile(note(8000), 9)[:70_001]
    noisy = clean + 0.02 * hiss(len(clean))
    whole = denoise(noisy, rate=8000)
    monkeypatch.setattr(recordings, "_BLOCK_SECONDS", 2)
    assert np.abs(denoise(noisy, rate=8000) - whole).max() < 0.015


def test_a_prior_at_another_rate_is_adapted():
    settings = ["dataset=audio", "dataset.rate=16000", "recipe=mixture", "sketch.size=1500", "mixture.steps=200"]
    prior = train(*settings, "dataset.frames=20000", "logger=csv", data=[note(16_000)]).prior
    for rate in (11_025, 16_000, 48_000):
        noisy = note(rate) + 0.02 * hiss(rate)
        assert snr_gain(note(rate), noisy, denoise(noisy, prior, rate=rate)) > 3


@pytest.mark.parametrize(
    "names", ["wav wav", "flac flac", "mp3 mp3", "aiff aiff", "ogg ogg", "mp3 wav", "wav flac", "flac mp3"]
)
def test_files_need_no_options_and_keep_their_tags(clsgd, names):
    source, target = (f"{stem}.{suffix}" for stem, suffix in zip(("in", "out"), names.split(), strict=True))
    clean = np.stack([note(44_100), note(44_100, 392)], axis=1)
    with soundfile.SoundFile(source, "w", 44_100, 2) as file:
        file.title, file.artist = "Take 1", "Me"
        file.write(clean + 0.02 * hiss(88_200).reshape(-1, 2))
    clsgd("denoise", source, "-o", target, "--report", "report.html")
    with soundfile.SoundFile(target) as result:
        assert (result.title, result.artist, result.samplerate) == ("Take 1", "Me", 44_100)
        assert snr_gain(clean, soundfile.read(source)[0], result.read()) > 8


@pytest.mark.parametrize("suffix", ["flac", "mp3", "wav"])
def test_cover_art_is_kept_or_named(clsgd, caplog, suffix):
    soundfile.write(f"in.{suffix}", note(16_000) + 0.02 * hiss(16_000), 16_000)
    file = mutagen.File(f"in.{suffix}")
    if suffix == "flac":
        (art := flac.Picture()).data = b"a picture"
        file.add_picture(art)
    else:
        file.add_tags()
        file.tags.add(id3.APIC(data=b"a picture"))
    file.save()
    clsgd("denoise", f"in.{suffix}", "-o", f"out.{suffix}")
    result = mutagen.File(f"out.{suffix}")
    assert (result.pictures if suffix == "flac" else result.tags.getall("APIC"))[0].data == b"a picture"
    assert "does not keep" not in caplog.text and len(soundfile.read(f"out.{suffix}")[0]) == 16_000
    clsgd("denoise", f"in.{suffix}", "-o", "out.ogg")
    assert ("id3 chunk" if suffix == "wav" else "cover art") in caplog.text and Path("out.ogg").exists()


SECONDS = np.arange(5 * 16_000) / 16_000
NOTES = 0.3 * np.sin(2 * np.pi * 330 * SECONDS) * np.sin(np.pi * SECONDS * 2).clip(0) ** 2


@pytest.mark.parametrize(
    "levels", [np.where(SECONDS < 1, 1e-3, 1), (1 - SECONDS / 5) ** 2, np.where(SECONDS < 2.5, 0.15, 1)]
)
def test_noise_is_followed_over_time(levels, rng):
    clean = NOTES * levels
    noisy = rng.normal(clean, 0.02 * levels)
    assert np.mean((denoise(noisy, rate=16_000) - clean) ** 2) < 0.05 * np.mean((noisy - clean) ** 2)


@pytest.mark.parametrize("pitch", [100, 120])
def test_a_held_note_is_not_hum(pitch, rng):
    clean = 0.2 * sum(np.sin(2 * np.pi * pitch * k * SECONDS) / k for k in range(1, 6))
    with pytest.warns(DoubtfulResultWarning, match="kept"):
        result = denoise(rng.normal(clean, 0.003), rate=16_000)
    assert np.std(result - clean) < 0.003


def test_a_chord_without_a_pause_gets_a_warning(rng):
    pitches = np.outer((98, 147, 185, 233), np.linspace(0.985, 1.015, 7)).ravel()
    chord = 0.05 * sum((pitch * SECONDS + rng.random()) % 1 - 0.5 for pitch in pitches)
    with pytest.warns(DoubtfulResultWarning, match="never heard alone"):
        denoise(rng.normal(chord, 0.002), rate=16_000)
