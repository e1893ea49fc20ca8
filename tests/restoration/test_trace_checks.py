"""A trace loses its noise and nothing else. All signals are generated."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import chirp, square, welch

from clsgd_lightning import DoubtfulResultWarning, UserError, denoise
from clsgd_lightning.noise.traces import noise_of_trace
from clsgd_lightning.restoration.traces.residual import noise_in

pytestmark = pytest.mark.filterwarnings("ignore::clsgd_lightning.DoubtfulResultWarning")

T = np.arange(4000)
SLOW = np.sin(T / 48)
SIGNALS = {
    "tone": np.sin(2 * np.pi * T / 7.7),
    "fastest tone": np.sin(2 * np.pi * T / 2.1),
    "chirp": chirp(T, 0, len(T), 0.5),
    "week": 20.0 * (T % 7 > 4),
    "spikes": np.where(np.random.default_rng(0).random(len(T)) < 0.02, 1 + T % 9, 0.0),
}


def gain(clean, noisy, result):
    return 10 * np.log10(np.mean((noisy - clean) ** 2) / np.mean((result - clean) ** 2))


def with_noise(clean, sigma, seed=0):
    return clean + sigma * np.random.default_rng(seed).standard_normal(len(clean))


def through_a_file(clsgd, table, *options):
    pd.DataFrame(table).to_csv("in.csv", index=False)
    clsgd("denoise", "in.csv", "-o", "out.csv", *options)
    return pd.read_csv("in.csv"), pd.read_csv("out.csv")


@pytest.mark.parametrize("name", SIGNALS)
def test_a_fast_signal_is_no_noise(name):
    clean = SIGNALS[name]
    noisy = with_noise(clean, 0.316 * clean.std())
    assert noise_of_trace(noisy) == pytest.approx(0.316 * clean.std(), rel=0.08)
    assert gain(clean, noisy, denoise(noisy, axes="T")) > 7
    assert np.std(denoise(clean, axes="T") - clean) < 0.01 * clean.std()


@pytest.mark.parametrize("level", [1, 0.1])
@pytest.mark.parametrize("sigma", [0.5, 1, 2])
def test_noise_of_about_one_level_of_the_converter_is_found(sigma, level, rng):
    clean = 100 * level * np.sin(np.arange(5000) / 300)
    noisy = level * np.rint(rng.normal(clean / level, sigma))
    assert noise_of_trace(noisy) == pytest.approx(np.std(noisy - clean), rel=0.1)
    assert gain(clean, noisy, denoise(noisy, axes="T")) > 10


def random_signal(rng, count, rate):
    time = np.arange(count) / rate

    def frequency():
        return rate / 2 * rng.uniform(0.03, 1) ** 2

    parts = (
        lambda: np.sin(2 * np.pi * frequency() * time + rng.uniform(0, 6)),
        lambda: chirp(time, frequency(), time[-1], frequency()),
        lambda: np.cumsum(rng.standard_normal(count) * (rng.random(count) < 0.004)),
        lambda: square(2 * np.pi * frequency() / 20 * time, rng.uniform(0.05, 0.5)),
        lambda: 5 * rng.standard_normal(count) * (rng.random(count) < 0.01),
        lambda: rng.uniform(0.5, 1.5, count) * (rng.random(count) < rng.uniform(0.05, 0.3)),
        lambda: rng.standard_normal(count) * (rng.random(count) < rng.uniform(0.05, 0.3)),
        lambda: (
            rng.standard_normal(count) * np.sin(np.linspace(-2, 2 * np.pi * rng.integers(2, 8) - 1, count)).clip(0) ** 4
        ),
    )
    return sum(rng.uniform(0.2, 1) * parts[kind]() for kind in rng.integers(len(parts), size=rng.integers(1, 5)))


@pytest.mark.parametrize("seed", range(24))
def test_the_result_is_never_further_from_the_truth(seed):
    rng = np.random.default_rng(seed)
    rate = 10 ** rng.uniform(0, 4)
    clean = random_signal(rng, int(rng.integers(500, 5000)), rate)
    noisy = with_noise(clean, clean.std() * 10 ** rng.uniform(-2, 0), seed)
    assert gain(clean, noisy, denoise(noisy, axes="T", rate=rate)) > -0.1


def test_the_check_gives_back_a_tone_a_burst_and_a_spike_but_no_noise(rng):
    noise = rng.standard_normal(len(T)).astype(np.float32)
    known = np.ones(len(T), bool)
    assert np.std(noise_in(noise, noise, known) - noise) < 0.05
    for signal in (0.7 * SIGNALS["tone"], 4 * SIGNALS["tone"] * (abs(T - 900) < 60), 30.0 * (T == 77)):
        removed = np.float32(noise + signal)
        assert np.std(noise_in(removed, removed, known) - noise) < 0.45 * signal.std()


def test_a_spectrum_without_a_floor_keeps_its_bands_and_is_doubted(rng):
    frequencies = np.fft.rfftfreq(15_000)
    clean = np.fft.irfft(np.fft.rfft(rng.standard_normal(15_000)) / np.sqrt(frequencies.clip(0.008)))
    with pytest.warns(DoubtfulResultWarning, match="no floor"):
        result = denoise(clean, axes="T")
    assert (welch(result, nperseg=32)[1] > 0.85 * welch(clean, nperseg=32)[1]).all()


def test_noise_that_changes_is_followed():
    noisy = with_noise(SLOW, np.repeat([0.01, 0.3], 2000))
    result = denoise(noisy, axes="T")
    assert all(gain(SLOW[half], noisy[half], result[half]) > 8 for half in (slice(1800), slice(2000, None)))


def test_hum_goes_only_where_it_is_hum():
    mains = with_noise(325 * np.sin(np.pi * T / 10), 2)
    with pytest.warns(DoubtfulResultWarning, match="--hum 50"):
        assert denoise(mains, rate=1000, axes="T").std() == pytest.approx(230, rel=0.01)
    assert denoise(mains, rate=1000, axes="T", hum=50).std() < 10
    steps = square(2 * np.pi * (T + 0.5) / 100)
    assert gain(steps, with_noise(steps, 0.05), denoise(with_noise(steps, 0.05), rate=1000, axes="T")) > 7

    humming = with_noise(SLOW + 0.2 * np.sin(np.pi * T / 10), 0.02)
    assert np.std(denoise(humming, rate=1000, axes="T") - SLOW) < 0.02
    assert np.std(denoise(humming, rate=1000, axes="T", hum="off") - SLOW) > 0.13
    with pytest.warns(DoubtfulResultWarning, match="--rate"):
        denoise(humming, axes="T")
    with pytest.raises(UserError, match="--rate"):
        denoise(humming, axes="T", hum=50)


def test_only_measurements_change(clsgd, refused, caplog, rng):
    others = {"trigger": 2 ** (T // 130 % 5) * (T % 130 < 9), "seq": T % 16, "trial": T // 200}
    others |= {"stage": 0.25 * abs(T // 3 % 40 - 20), "answer": rng.integers(1, 7, len(T))}
    table = {"time": T / 250, **others, "EMG Trigeminal": with_noise(SLOW, 0.1), "b": with_noise(SLOW, 0.1, 1)}
    before, after = through_a_file(clsgd, table, "--sigma", 0.1)
    assert [name for name in table if not before[name].equals(after[name])] == ["EMG Trigeminal", "b"]
    assert "left alone: trigger, seq, trial, stage, answer" in caplog.text
    before, after = through_a_file(clsgd, table, "--columns", "b")
    assert [name for name in table if not before[name].equals(after[name])] == ["b"]
    assert "EMG Trigeminal" in refused("denoise", "in.csv", "-o", "out.csv", "--columns", "eeg")
    array = np.c_[others["trigger"], table["b"]]
    assert np.array_equal(denoise(array, sigma=0.1, axes="TC")[:, 0], others["trigger"])


def test_markers_and_saturated_stretches_are_gaps(clsgd, rng):
    clean = (2 * SLOW).clip(-1.2, 1.2)
    noisy = with_noise(2 * SLOW, 0.1).clip(-1.2, 1.2).round(3)
    noisy[rng.choice(len(T), 10)] = -9999
    _, after = through_a_file(clsgd, {"time_s": T, "value": noisy})
    stays, between = (noisy == -9999) | (abs(SLOW) > 0.85), (abs(clean) < 1) & (noisy > -9999)
    assert np.array_equal(after["value"][stays], noisy[stays])
    assert gain(clean[between], noisy[between], after["value"][between]) > 7


@pytest.mark.parametrize("labels", [["a", "b", "c"], [7, 8, 9]])
@pytest.mark.parametrize("in_turn", [True, False])
def test_interleaved_sensors_are_kept_apart(labels, in_turn, clsgd, rng):
    sensors = T % 3 if in_turn else rng.integers(3, size=len(T))
    clean = np.array([20, 22, 21])[sensors] + np.sin(T / 200 + sensors)
    table = {"time": T // 3 if in_turn else T, "sensor": np.array(labels)[sensors], "value": with_noise(clean, 0.1)}
    before, after = through_a_file(clsgd, table)
    assert gain(clean, before["value"], after["value"]) > 7 and after["sensor"].equals(before["sensor"])


def test_a_map_of_spectra_keeps_its_coordinates(clsgd, refused):
    shift = np.tile(np.linspace(1800.5, 300, 500), 8)
    clean = 100 * (T // 500) + 900 / (1 + ((shift - 520) / 20) ** 2)
    table = {"X": 2.5 * (T // 500 % 4), "Y": 2.5 * (T // 2000), "Wave": shift, "counts": with_noise(clean, 10)}
    before, after = through_a_file(clsgd, table)
    assert after.iloc[:, :3].equals(before.iloc[:, :3]) and gain(clean, before["counts"], after["counts"]) > 7
    np.savetxt("wide.txt", table["counts"].reshape(8, -1))
    assert "in each row" in refused("denoise", "wide.txt", "-o", "out.txt", "--axes", "TC")
