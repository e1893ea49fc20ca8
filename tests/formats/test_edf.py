"""EDF as amplifiers write it, made by changing the bytes of edfio's files. The signals are generated."""

from pathlib import Path

import edfio
import numpy as np
import pytest

from clsgd_lightning.formats.traces.recording import read_recording
from clsgd_lightning.signals import TraceDataset
from clsgd_lightning.signals.dataset import SkippedDataWarning

CLEAN = 100 * np.sin(np.arange(12 * 256) / 30)
NOISY = CLEAN + 5 * np.random.default_rng(0).standard_normal(len(CLEAN))
NOTE = edfio.EdfAnnotation(3.5, None, "geoeffnet")


def written(name, *others, bdf=False, changes=(), **options):
    file, signal = (edfio.Bdf, edfio.BdfSignal) if bdf else (edfio.Edf, edfio.EdfSignal)
    signals = [signal(NOISY, 256, label="Cz", physical_range=(-500, 400))]
    signals += [signal(values, len(values) / 12, label=label) for label, values in others]
    content = file(signals, annotations=[NOTE], **options).to_bytes()
    for old, new in dict(changes).items():
        assert old in content and len(old) == len(new)
        content = content.replace(old, new)
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(content)
    return Path(name)


@pytest.mark.parametrize(
    ("name", "bdf", "changes"),
    [
        ("in.edf", True, {}),
        ("in.bdf", False, {}),
        ("in.bdf", True, {b"BDF Annotations": b"EDF Annotations"}),
        ("in.edf", False, {b"EDF Annotations": b"BDF Annotations"}),
        ("in.edf", False, {b"EDF+C": b"EDF+D", b"geoeff": "geöfff".encode("latin-1")}),
    ],
)
def test_only_the_measured_samples_change(name, bdf, changes, clsgd):
    codes = (1 + np.arange(len(CLEAN)) // 100 % 8) * (np.arange(len(CLEAN)) % 100 < 5) * 1.0
    source = written(name, ("STI 014", codes), bdf=bdf, changes=changes)
    target = source.with_stem("out")
    clsgd("denoise", source, "-o", target, "--sigma", 5)
    assert np.std(read_recording(target).channels[0].physical() - CLEAN) < 2
    before, after = (np.frombuffer(path.read_bytes(), np.uint8) for path in (source, target))
    changed = (before != after)[1024:].reshape(12, -1)
    assert np.array_equal(before[:1024], after[:1024]) and not changed[:, 256 * (3 if bdf else 2) :].any()


def test_a_pause_breaks_the_windows_and_a_rounded_onset_does_not():
    plain = written("plain.edf", data_record_duration=0.25)
    changes = {b"EDF+C": b"EDF+D", b"+0.25\x14\x14\0\0": b"+0.251\x14\x14\0"}
    assert not read_recording(written("rounded.edf", changes=changes, data_record_duration=0.25)).channels[0].breaks
    changes = {b"EDF+C": b"EDF+D", b"+11.75\x14": b"+99.75\x14"}
    paused = written("paused.edf", changes=changes, data_record_duration=0.25)
    assert read_recording(paused).channels[0].breaks == [47 * 64]
    assert TraceDataset(paused).survey().vectors == TraceDataset(plain).survey().vectors - 12


def test_an_inverted_range_keeps_its_sign():
    path = written("in.edf", changes={b"-500    ": b"@@@@@@@@", b"400     ": b"-500    ", b"@@@@@@@@": b"400     "})
    own, theirs = read_recording(path).channels[0].physical(), edfio.read_edf(path).signals[0].data
    np.testing.assert_allclose(own - own.mean(), theirs - theirs.mean(), atol=1e-6)


def test_an_empty_range_and_records_without_duration_are_named(clsgd, refused, caplog):
    written("in.edf", ("Aux", NOISY), changes={b"-500    ": b"400     "})
    clsgd("denoise", "in.edf", "-o", "out.edf", "--sigma", 5)
    assert "Cz has an empty range" in caplog.text
    written("beats.edf", changes={b"12      1       ": b"12      0       "})
    assert "no duration" in refused("denoise", "beats.edf", "-o", "other.edf")


def test_a_folder_of_sleep_recordings(clsgd):
    written("sleep/a-PSG.edf", ("Resp", NOISY[::8]))
    edfio.Edf([], annotations=[NOTE]).write("sleep/a-Hypnogram.edf")
    with pytest.warns(SkippedDataWarning, match="256 Hz"):
        assert TraceDataset("sleep").survey().vectors == len(CLEAN) - 12
    assert TraceDataset("sleep", columns=["Resp"]).layout.rate == 32
    clsgd("denoise", "sleep", "-o", "clean")
    assert [path.name for path in Path("clean").glob("*.edf")] == ["a-PSG.edf"]
