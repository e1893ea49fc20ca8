"""Traces, from file to report. The heartbeats are generated."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import pytest
import soundfile
from conftest import FIXTURES
from scipy.signal import savgol_filter

from clsgd_lightning import UserError, denoise, load_prior, load_sketch, merge, sketch_dataset, train
from clsgd_lightning.errors import DoubtfulResultWarning
from clsgd_lightning.restoration.traces import channels
from clsgd_lightning.signals import TraceDataset

RATE = 360
BRIEF = ["dataset=traces", "sketch.size=600", "synthesis.side=64", "logger=csv", "evaluation.sigmas=[0.316]"]
BRIEF += ["synthesis.steps=150", "score_matching.steps=150", "score_matching.crop_side=16"]


def wave(time, centre, width):
    return np.exp(-0.5 * ((time - centre) / width) ** 2)


def heartbeat(seconds=20, seed=0, ectopic=None):
    """The trace and its beats' samples. The `ectopic` one is wide and points down."""
    time = np.arange(seconds * RATE) / RATE
    beats = np.cumsum(np.random.default_rng(seed).uniform(0.7, 0.9, int(seconds / 0.9))) - 0.3
    trace = 0.05 * np.sin(time + seed)
    for index, beat in enumerate(beats):
        if index == ectopic:
            trace += 0.3 * wave(time, beat + 0.2, 0.05) - 0.9 * wave(time, beat, 0.035)
        else:
            trace += (
                0.12 * wave(time, beat - 0.17, 0.025) + wave(time, beat, 0.011) + 0.3 * wave(time, beat + 0.27, 0.05)
            )
    return trace, np.rint(beats * RATE).astype(int)


CLEAN, BEATS = heartbeat()
TIME = np.arange(len(CLEAN)) / RATE
SIGMA = 0.316 * CLEAN.std()
NOISY = CLEAN + SIGMA * np.random.default_rng(1).standard_normal(len(CLEAN))


def gain(result, clean=CLEAN, noisy=NOISY):
    return 10 * np.log10(np.nanmean((noisy - clean) ** 2) / np.nanmean((result - clean) ** 2))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    data = [heartbeat(10, seed)[0] for seed in range(1, 11)]
    return train(*BRIEF, f"dataset.rate={RATE}", data=data, directory=tmp_path_factory.mktemp("run"))


def test_with_no_options_it_beats_a_savitzky_golay_filter_and_keeps_the_peaks():
    result = denoise(NOISY, axes="T")
    assert gain(result) > gain(savgol_filter(NOISY, 15, 4)) + 5
    assert result[BEATS].mean() > 0.96 * CLEAN[BEATS].mean()


def test_each_channel_in_its_own_unit_and_blocks_without_seams(monkeypatch):
    both = denoise(np.c_[NOISY, 1e-6 * NOISY + 5], axes="TC")
    np.testing.assert_allclose((both[:, 1] - 5) * 1e6, both[:, 0], atol=0.02 * SIGMA)
    monkeypatch.setattr(channels, "_BLOCK", 2500)
    monkeypatch.setattr(channels, "_BLOCKS_AT_ONCE", 2)
    assert gain(denoise(NOISY, axes="T")) > gain(both[:, 0]) - 0.7


def test_gaps_stay_gaps():
    holed = np.where((TIME > 5) & (TIME < 7), np.nan, NOISY)
    result = denoise(holed, rate=RATE)
    assert np.array_equal(np.isnan(result), np.isnan(holed)) and gain(result) > 10


@pytest.mark.parametrize("mains", [50.1, 60])
def test_hum_goes_where_the_rate_is_known(mains):
    hum = 0.2 * np.sin(2 * np.pi * mains * TIME) + 0.05 * np.sin(4 * np.pi * mains * TIME)
    assert gain(denoise(NOISY + hum, rate=RATE)) > 9


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.slow
def test_an_ectopic_beat_is_neither_erased_nor_invented(learned, run, rng):
    clean, beats = heartbeat(ectopic=10)
    result = denoise(clean + SIGMA * rng.standard_normal(len(clean)), run.prior if learned else None, axes="T")
    assert result[beats[10]] == pytest.approx(clean[beats[10]], rel=0.1)
    assert np.abs(result - clean).max() < 0.2  # a beat is 1


def test_a_sigma_that_does_not_suit_and_a_trace_without_noise_are_doubted():
    for trace, sigma in ((NOISY, SIGMA / 20), (NOISY, SIGMA * 20), (CLEAN, None), (np.ones(100), None)):
        with pytest.warns(DoubtfulResultWarning):
            denoise(trace, sigma=sigma, axes="T")
    with warnings.catch_warnings(action="error"):
        denoise(NOISY, sigma=SIGMA, axes="T")


@pytest.mark.parametrize(
    ("stamps", "options"),
    [
        (TIME.round(5), {}),
        (TIME[::-1].round(5), {"sep": "\t", "encoding": "utf-16"}),
        (pd.Timestamp("2026-01-01") + pd.to_timedelta(TIME, "s").round("us"), {"sep": ";", "decimal": ","}),
        (TIME.round(5), {"lineterminator": "\r\n", "encoding": "cp1252", "quoting": 1}),
    ],
)
def test_time_and_text_come_back_byte_for_byte(stamps, options, clsgd):
    table = pd.DataFrame({"time": stamps, "µV": (1000 * NOISY).round(1), "note": 'a, "b"', "lead_off": 0})
    table.loc[50, "µV"] = np.nan
    table.to_csv("in.csv", index=False, **options)
    clsgd("denoise", "in.csv", "-o", "out.csv")
    reading = {key: value for key, value in options.items() if key in ("sep", "decimal", "encoding")}
    result = pd.read_csv("out.csv", **reading)["µV"]
    assert gain(result / 1000) > 10 and result.isna().sum() == 1
    separator, codec = options.get("sep", ","), options.get("encoding", "utf-8")
    before, after = (Path(name).read_bytes().decode(codec).splitlines(True) for name in ("in.csv", "out.csv"))
    assert [line.split(separator, 2)[::2] for line in before] == [line.split(separator, 2)[::2] for line in after]


@pytest.mark.parametrize(
    ("head", "foot"),
    [
        ("TITLE\t\nLOCALE\t1033\nDELTAX\t0.5\nFIRSTX\t300.0\nXYDATA\n", "\n[Run]\nPoints\t3000\nExposure\t60 s\n"),
        ("Gain\t3\n", "Accumulation\t3\n" * 20),
        ("Gain\t3\nRange\t10\t20\nshift\tcounts\n", "Range\t10\t20\tnm\n"),
    ],
)
def test_keys_and_values_round_a_spectrum_come_back_byte_for_byte(head, foot, clsgd):
    body = "".join(f"{300 + index / 2}\t{value:.5f}\n" for index, value in enumerate(NOISY))
    Path("in.txt").write_text(head + body + foot)
    clsgd("denoise", "in.txt", "-o", "out.txt")
    result = Path("out.txt").read_text()
    assert result.startswith(head + "300.0\t") and result.endswith(foot)
    assert gain(np.loadtxt(result[len(head) : -len(foot)].splitlines())[:, 1]) > 10


def test_a_quoted_line_break_in_a_trace_stays(clsgd):
    table = pd.DataFrame({"time": TIME.round(5), "note": "", "mV": NOISY.round(4)})
    table.loc[[3, 70], "note"] = "lead off,\nput back"
    table.to_csv("in.csv", index=False)
    clsgd("denoise", "in.csv", "-o", "out.csv")
    result = pd.read_csv("out.csv", keep_default_na=False)
    assert result["note"].equals(table["note"]) and gain(result["mV"]) > 10


def test_a_spectrum_keeps_its_axis_and_stamps_that_only_jitter_do_no_harm(clsgd, caplog, rng):
    np.save("in.npy", np.c_[np.linspace(3200, 200, len(NOISY)), NOISY])
    np.savetxt("in.txt", np.c_[np.cumsum(rng.uniform(0.5, 1.5, len(NOISY))), NOISY], header="time mV", comments="")
    clsgd("denoise", "in.npy", "-o", "out.npy", "--report", "report.html")
    assert np.array_equal(np.load("out.npy")[:, 0], np.load("in.npy")[:, 0]) and gain(np.load("out.npy")[:, 1]) > 10
    assert "Warning" not in caplog.text and "data:image/png" in Path("report.html").read_text()
    clsgd("denoise", "in.txt", "-o", "out.txt")
    assert gain(np.loadtxt("out.txt", skiprows=1)[:, 1]) > 10


def test_cells_that_are_no_numbers_are_copied_with_a_warning(clsgd, caplog):
    cells = [f"<{value:.3f}" if value < -0.02 else f"{value:.3f}" for value in NOISY[:900]]
    Path("in.csv").write_text("\n".join(["mV", *cells]))
    clsgd("denoise", "in.csv", "-o", "out.csv")
    assert "is no number" in caplog.text and Path("out.csv").read_text().count("<") == "".join(cells).count("<")


def test_a_stretch_that_is_too_short_between_jumps_in_time_is_named(clsgd, caplog, rng):
    time = np.arange(600) + np.repeat([0, 5000, 9000], [300, 8, 292])
    pd.DataFrame({"time": time, "x": rng.standard_normal(600)}).to_csv("in.csv", index=False)
    clsgd("denoise", "in.csv", "-o", "out.csv", "--axes", "TC")
    assert "8 samples between jumps" in caplog.text


def test_samples_are_not_smoothed_across_a_jump_in_time(clsgd, rng):
    level = np.repeat([0.0, 0.2], 500)
    time = np.arange(1000) + 5000 * (level > 0)
    pd.DataFrame({"time": time, "x": level + 0.1 * rng.standard_normal(1000)}).to_csv("in.csv", index=False)
    clsgd("denoise", "in.csv", "-o", "out.csv", "--axes", "TC")
    np.testing.assert_allclose(pd.read_csv("out.csv")["x"][495:505], level[495:505], atol=0.05)


def test_a_table_of_unordered_rows_is_never_smoothed(refused, rng):
    rows = rng.standard_normal((900, 3)) @ rng.standard_normal((3, 3))
    tables = {
        "plain": rows,
        "numbered": np.c_[np.arange(900), rows],
        "sorted": rows[rows[:, 0].argsort()],
        "by class": rows + 9 * np.repeat(np.eye(3), 300, axis=0),
        "column": rows[:, :1],
    }
    for name, table in tables.items():
        np.savetxt(f"{name}.csv", table, delimiter=",")
        assert "--axes" in refused("denoise", f"{name}.csv", "-o", "out.csv"), name


@pytest.mark.parametrize("suffix", ["edf", "bdf"])
def test_edf_keeps_its_header_and_annotations(suffix, clsgd):
    file, signal, read = (
        (edfio.Edf, edfio.EdfSignal, edfio.read_edf)
        if suffix == "edf"
        else (edfio.Bdf, edfio.BdfSignal, edfio.read_bdf)
    )
    signals = [
        signal(1000 * NOISY, RATE, label="II", physical_dimension="uV"),
        signal(np.arange(20.0), 1, label="Status"),
    ]
    file(signals, annotations=[edfio.EdfAnnotation(3, 1, "cough")]).write(f"in.{suffix}")
    clsgd("denoise", f"in.{suffix}", "-o", f"out.{suffix}", "--sigma", 1000 * SIGMA)
    before, after = read(f"in.{suffix}"), read(f"out.{suffix}")
    assert gain(after.signals[0].data / 1000) > 10 and after.annotations == before.annotations
    assert np.array_equal(after.signals[1].data, before.signals[1].data)
    assert Path(f"out.{suffix}").read_bytes()[:1024] == Path(f"in.{suffix}").read_bytes()[:1024]


def test_a_slow_sound_file_is_a_trace(clsgd):
    holed = np.where((TIME > 5) & (TIME < 7), np.nan, NOISY / 2)
    soundfile.write("in.wav", holed, RATE, "FLOAT")
    clsgd("denoise", "in.wav", "-o", "out.wav")
    result = 2 * soundfile.read("out.wav")[0]
    assert gain(result) > 10 and np.array_equal(np.isnan(result), np.isnan(holed))


def test_a_prior_from_a_sketch_of_traces(run, clsgd):
    assert run.metrics["status"] == "ok" and run.metrics["fit"]["synthesis"]["sketch_error"] < 0.1
    prior = load_prior(run.directory / "prior.safetensors")
    prior.estimator = replace(prior.estimator, share=1, refinement="fine")
    assert gain(denoise(3000 * NOISY + 7, prior) / 3000 - 7 / 3000) > gain(savgol_filter(NOISY, 15, 4)) + 1
    with pytest.raises(UserError, match="1000 Hz, and the prior is for 360 Hz"):
        denoise(NOISY, prior, rate=1000)
    np.save("clean.npy", CLEAN)
    assert "mean" in clsgd("evaluate", "clean.npy", "--sigma", SIGMA, "--prior", run.directory / "prior.safetensors")
    clsgd("sample", run.directory / "prior.safetensors", "-o", "drawn.npy")
    assert np.load("drawn.npy").std() == pytest.approx(1, abs=0.2)


def test_shards_merge_to_one_pass_and_survive_their_file():
    first, second = ([heartbeat(4, seed)[0]] for seed in (1, 2))
    sketch = sketch_dataset(TraceDataset(data=first), 200, progress=False)
    sketch.save("first.safetensors")
    merged = merge([load_sketch("first.safetensors"), sketch_dataset(TraceDataset(data=second), like=sketch)])
    whole = sketch_dataset(TraceDataset(data=first + second), like=sketch)
    np.testing.assert_allclose(merged.values, whole.values, atol=1e-6)


@pytest.mark.filterwarnings("ignore:There are too few")
@pytest.mark.parametrize("words", [["dataset.noise_sigma=auto", "dataset.channels=2"], ["privacy.epsilon=500"]])
@pytest.mark.slow
def test_noisy_and_private_traces_in_several_channels(words, rng):
    data = [heartbeat(3, seed)[0][:, None] * [1, -2] + 0.03 * rng.standard_normal((3 * RATE, 2)) for seed in range(12)]
    prior = train(*BRIEF, "synthesis.steps=60", "score_matching.steps=60", *words, data=data).prior
    assert gain(denoise(np.c_[NOISY, -2 * NOISY[::-1]], prior, SIGMA)[:, 0]) > 3


def test_version_4_files():
    shutil.copytree(FIXTURES / "v4" / "run", "run")
    assert load_sketch("run/sketch.safetensors").layout.rate == RATE
    prior = train("resume=run").prior
    assert prior.image.shape == (1024,) and gain(denoise(NOISY, prior)) > 8
