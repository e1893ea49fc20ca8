"""Sounds with no prior, against noisereduce. Needs `baselines`, and espeak-ng for the speech."""

import argparse
import subprocess
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import soundfile
from measuring import markdown, publish

from clsgd_lightning import denoise
from clsgd_lightning.evaluation.metrics import snr_gain

SENTENCES = {
    "validation": [("en", "The kettle sang on the stove while six quick foxes slipped past the garden gate.")],
    "test": [
        ("en-us+f3", "Please bring the blue folder to the second floor, and ask whether the tests have finished."),
        ("de", "Am Morgen fuhr der erste Zug pünktlich über die alte Brücke in die Stadt."),
    ],
}


def speech(voice, text):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["espeak-ng", "-v", voice, "-w", f"{folder}/a.wav", text], check=True)
        return soundfile.read(f"{folder}/a.wav")


def melody(seed, rate=44_100):
    """Overlapping struck notes, with no pause."""
    rng, time_ = np.random.default_rng(seed), np.arange(rate) / rate
    wave = np.zeros(4 * rate)
    for start in range(0, 3 * rate + 1, rate // 3):
        pitch = 110 * 2 ** (rng.integers(30) / 12)
        partials = (np.sin(2 * np.pi * pitch * k * time_) * np.exp(-(3 + k) * time_) / k**1.2 for k in range(1, 12))
        wave[start : start + rate] += sum(partials)
    return wave / np.abs(wave).max(), rate


def with_noise(clean, rate, kind, seed=0):
    """At an SNR of 10 dB."""
    noise = np.random.default_rng(seed).standard_normal(len(clean))
    if kind == "pink":
        noise = np.fft.irfft(np.fft.rfft(noise) / np.sqrt(np.fft.rfftfreq(len(noise), 1 / rate).clip(20)), len(noise))
    if kind == "hum":
        noise += sum(2 / k * np.sin(2 * np.pi * 50.03 * k * np.arange(len(noise)) / rate + k) for k in (1, 2, 3, 5, 7))
    return clean + noise * clean.std() / noise.std() / 10**0.5


def sounds(split, data):
    notes = sorted((data / "nsynth").glob("*.wav"))
    return {
        "speech": [speech(*sentence) for sentence in SENTENCES[split]],
        "guitar note": [soundfile.read(notes[split == "test"])],
        "synthetic melody": [melody(split == "test")],
    }


def gain(method, items, kind):
    pairs = [(clean, with_noise(clean, rate, kind), rate) for clean, rate in items]
    return np.mean([snr_gain(clean, noisy, method(noisy, rate, noisy - clean)) for clean, noisy, rate in pairs])


def ours(noisy, rate, noise=None):
    return denoise(noisy, rate=rate)


def baseline_settings(given_noise):
    import noisereduce

    def method(noisy, rate, noise, **settings):
        return noisereduce.reduce_noise(noisy, rate, y_noise=noise if given_noise else None, **settings)

    kinds = [
        {"stationary": True, "n_std_thresh_stationary": n} for n in ((1, 1.5, 2) if given_noise else (0, 0.5, 1.5))
    ]
    kinds += [] if given_noise else [{"thresh_n_mult_nonstationary": n, "time_constant_s": 4} for n in (-0.5, 0, 1)]
    smoothing = [{}, {"freq_mask_smooth_hz": None, "time_mask_smooth_ms": None}]
    return [
        partial(method, prop_decrease=share, n_fft=size, **kind, **smooth)
        for kind, smooth, share, size in product(kinds, smoothing, (0.3, 0.7, 1.0), (1024, 2048))
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with nsynth")
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    rows = []
    for (name, items), kind in product(sounds("test", options.data).items(), ("white", "pink", "hum")):
        own = gain(ours, items, kind)
        baselines = (max(gain(method, items, kind) for method in baseline_settings(given)) for given in (False, True))
        rows.append(
            [
                name,
                kind.replace("hum", "hum and hiss"),
                f"{own:.1f}",
                *(f"{baseline:.1f}" for baseline in baselines),
            ]
        )
    header = ["sound", "noise", "our gain, dB", "noisereduce's", "given the noise alone"]
    publish(options.page, "sounds", markdown(header, rows))
