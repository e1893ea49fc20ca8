"""What is real stays, under default settings."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter

from clsgd_lightning import DoubtfulResultWarning, denoise

ROWS, COLUMNS = np.indices((192, 192))
RADII = np.hypot(ROWS - 96, COLUMNS - 96)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def through_a_file(clsgd, **columns):
    pd.DataFrame(columns).to_csv("in.csv", index=False)
    clsgd("denoise", "in.csv", "-o", "out.csv")
    return pd.read_csv("out.csv")


@pytest.mark.parametrize("beside", ["a tone", "a stronger tone", "vibration", "a faint drift"])
@pytest.mark.parametrize("mains", [50, 60])
def test_a_machines_own_tone_stays(mains, beside, rng):
    time = np.arange(8000) / 1000
    others = {
        "a tone": 0.8 * np.sin(2 * np.pi * 137 * time),
        "a stronger tone": 3 * np.sin(2 * np.pi * 29 * time),
        "vibration": 8 * np.diff(gaussian_filter(rng.standard_normal(8001), 1.5)),
        "a faint drift": 0.5 * np.sin(time),
    }
    tone = np.sin(2 * np.pi * mains * time)
    with pytest.warns(DoubtfulResultWarning, match=f"--hum {mains}"):
        result = denoise(rng.normal(tone + others[beside], 0.1), axes="T", rate=1000)
    assert (result - others[beside]) @ tone / (tone @ tone) > 0.95


@pytest.mark.parametrize(("pitch", "loudness"), [(100, 0.2), (100, 0.03), (120, 0.1), (50, 0.3)])
def test_a_held_bass_under_a_melody_stays_unless_it_is_called_hum(pitch, loudness, rng):
    time = np.arange(64_000) / 16_000
    bass = loudness * sum(np.sin(2 * np.pi * pitch * k * time) / k for k in (1, 2, 3))
    melody = 0.3 * np.exp(-6 * (time % 0.5)) * np.sin(2 * np.pi * 440 * 2 ** (time // 0.5 / 6) * time)
    noisy, mains = rng.normal(bass + melody, 0.005), 60 if pitch == 120 else 50
    with pytest.warns(DoubtfulResultWarning) as doubts:
        assert rms(denoise(noisy, rate=16_000) - bass - melody) < 0.005
    assert any(f"--hum {mains}" in str(doubt.message) for doubt in doubts)
    assert rms(denoise(noisy, rate=16_000, hum=mains) - melody) < 0.15 * rms(bass)


@pytest.mark.parametrize("steps", ["random", "jittered", "with lost samples"])
def test_uneven_times_are_used(steps, clsgd, rng):
    gaps = {"random": rng.exponential(1, 2000), "jittered": rng.uniform(0.6, 1.4, 2000)}
    time = np.cumsum(gaps.get(steps, rng.geometric(0.8, 2000))).round(3)
    clean = np.sin(time / 4) + (time > 900)
    result = through_a_file(clsgd, time=time, flux=rng.normal(clean, 0.02))
    assert rms(result["flux"] - clean) < 0.85 * 0.02


@pytest.mark.filterwarnings("ignore::clsgd_lightning.DoubtfulResultWarning")
@pytest.mark.parametrize("baseline", [0, 60])
@pytest.mark.parametrize("seconds", [1, 3, 10])
def test_a_muscles_bursts_stay(seconds, baseline, rng):
    time = np.arange(256 * 120) / 256
    is_tense, slow = (time + 10) % 30 < seconds, baseline * np.sin(time)
    result = denoise(slow + np.where(is_tense, 40, 8) * rng.standard_normal(len(time)), axes="T", rate=256)
    assert rms((result - slow)[is_tense]) > 36


def test_a_ledger_is_refused_and_account_numbers_are_copied(clsgd, refused, rng):
    days = np.sort(rng.integers(0, 700, 1500))
    dates = pd.Timestamp("2019-01-01") + pd.to_timedelta(days, "D")
    pd.DataFrame({"date": dates, "k": 40_000 + days + rng.integers(0, 300, 1500)}).to_csv("ledger.csv", index=False)
    assert "table of points" in refused("denoise", "ledger.csv", "-o", "out.csv")
    accounts, time = 40_000 + np.arange(1500) + rng.integers(0, 300, 1500), np.arange(1500)
    result = through_a_file(clsgd, time=time, account=accounts, level=rng.normal(np.sin(time / 50), 0.1))
    assert (result["account"] == accounts).all() and rms(result["level"] - np.sin(time / 50)) < 0.05


@pytest.mark.parametrize("density", [0.1, 0.2, 0.35])
def test_dense_pulses_beside_an_empty_channel_are_read_and_gain(density, clsgd, rng):
    clean = (rng.random(4000) < density) * rng.uniform(0.5, 1.5, 4000)
    noisy = rng.normal(clean, 0.05)
    result = through_a_file(clsgd, time=np.arange(4000) / 1000, v=noisy, spare=np.nan)
    assert rms(result["v"] - clean) < 0.9 * rms(noisy - clean) and result["spare"].isna().all()


@pytest.mark.parametrize(("width", "significance", "kept"), [(3, 4.5, 0.8), (2, 6, 0.9), (4.5, 6, 0.9)])
def test_faint_stars_keep_their_light(width, significance, kept, rng):
    distances, deviation = np.hypot(ROWS % 32 - 16, COLUMNS % 32 - 16), width / 2.355
    stars = significance / (np.pi**0.5 * deviation) * np.exp(-0.5 * (distances / deviation) ** 2)
    light = (denoise(rng.normal(100 + stars)) - 100)[distances < 1.5 * width].sum()
    assert kept < light / stars.sum() < 1.25


PHASES = {
    "even": COLUMNS / 3.3,
    "along the rows, as stripes are": ROWS / 3 + 0.1,
    "oblique": COLUMNS / 5 + ROWS / 11,
    "chirped": COLUMNS / 5 + COLUMNS**2 / 2000,
    "rings": RADII**2 / 700,
}


@pytest.mark.parametrize("name", PHASES)
def test_gratings_keep_their_contrast(name, rng):
    grating = 2.5 * np.sin(2 * np.pi * PHASES[name])
    result = denoise(rng.normal(50 + grating)) - 50
    assert (result * grating).sum() > 0.93 * (grating**2).sum() and rms(result - grating) < 0.6


@pytest.mark.parametrize("is_whole", [False, True])
@pytest.mark.parametrize("cell", [(1000, 1), (3, 3), (2, 5)])
def test_bar_codes_and_dense_cells_are_no_noise(cell, is_whole, rng):
    clean = 60 + 130.0 * (rng.random((200, 200)) < 0.5)[ROWS // cell[0], COLUMNS // cell[1]]
    noisy = rng.normal(clean, 6)
    with warnings.catch_warnings(action="ignore"):
        assert rms(denoise(np.uint8(noisy.round()) if is_whole else noisy) - clean) < 6


@pytest.mark.parametrize("seed", [*range(24), 30, 92, 133, 142, 150, 177, 215, 248])
def test_an_image_is_never_further_from_the_truth(seed):
    rng = np.random.default_rng(seed)
    y, x = np.indices(rng.integers(48, 160, 2))
    slopes = rng.uniform(-1.5, 1.5, 2) * rng.permutation([1, rng.integers(2)])
    parts = (
        lambda: np.sin(slopes[0] * x + slopes[1] * y + rng.uniform(0, 0.004) * (x**2 + y**2)),
        lambda: gaussian_filter(50.0 * (rng.random(x.shape) < 0.003), rng.uniform(0.5, 2)),
        lambda: 8 * gaussian_filter(rng.standard_normal(x.shape), rng.uniform(2, 6)),
        lambda: 1.0 * (gaussian_filter(rng.standard_normal(x.shape), rng.uniform(2, 8)) > 0),
        lambda: 1.0 * ((x // rng.integers(3, 20) + y // rng.integers(3, 20)) % 2),
        lambda: (x + y) / 50,
    )
    clean = sum(rng.uniform(0.2, 1) * parts[kind]() for kind in rng.integers(len(parts), size=rng.integers(1, 4)))
    noisy = rng.normal(clean, clean.std() * 10 ** rng.uniform(-1.5, 0))
    with warnings.catch_warnings(action="ignore"):
        assert rms(denoise(noisy) - clean) <= rms(noisy - clean)
