import json
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from conftest import CLSGD_STEPS, MIXTURE, SMALL, SPIRAL, SYNTHESIS
from PIL import Image

from clsgd_lightning import UserError, denoise, load_prior
from clsgd_lightning.runs.conf import options_of
from clsgd_lightning.signals.audio import AudioDataset, plucked_string
from clsgd_lightning.signals.images import ImageDataset
from clsgd_lightning.signals.spiral import SpiralDataset, spiral


@pytest.fixture
def train(clsgd):
    def run(*overrides, directory="run"):
        clsgd("train", "logger=csv", f"hydra.run.dir={directory}", *overrides)
        return json.loads(Path(directory, "metrics.json").read_text())

    return run


@pytest.mark.slow
def test_images_from_folder_to_report(photos, train, clsgd, camera):
    Path("test").mkdir()
    Image.fromarray(np.uint8(255 * camera)).save("test/<b>$x$ 写真.png")
    metrics = train(
        f"dataset.path={photos}", "dataset.test_path=test", "sketch.size=1000", "dataset.patches=5000", *SYNTHESIS
    )
    assert metrics["settings"]["recipe"] == "synthesis" and list(metrics["fit"]) == ["synthesis", "score_matching"]
    assert metrics["evaluation"][0]["psnr_db"] > 27.5
    assert set(metrics["baselines"]) == {"total_variation", "non_local_means", "packaged"}
    assert metrics["seconds"]["train"] > 0 and metrics["seconds"]["sketch"] > 0
    page = Path("run/report.html").read_text()
    assert "&lt;b&gt;$x$ 写真.png" in page and "<b>" not in page
    assert {source[:5] for source in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:"}
    assert "synthesis/sketch_error" in next(Path("run/csv").rglob("metrics.csv")).read_text()
    assert Path("run/checkpoints/last.ckpt").exists() and not Path("run/wandb").exists()
    again = json.loads(clsgd("evaluate", "test", "--prior", "run/prior.safetensors", "--sigma", "0.07", "--json"))
    assert again["psnr_db"] == pytest.approx(metrics["blend"]["evaluation"][0]["psnr_db"], abs=1e-3)


@pytest.mark.slow
def test_same_seed_same_prior_and_the_sketch_alone_is_enough(train):
    settings = ["recipe=paper", *MIXTURE, *CLSGD_STEPS, "evaluation.sigmas=[0.15]"]
    train("dataset=spiral", "dataset.points=20000", *SMALL, *settings, directory="a")
    for directory, seed in (("b", 0), ("c", 1)):
        assert (
            train("sketch.file=a/sketch.safetensors", f"seed={seed}", *settings, directory=directory)["evaluation"]
            == []
        )
    a, b, c = (
        torch.nn.utils.parameters_to_vector(load_prior(f"{run}/stages/clsgd.safetensors").parameters()) for run in "abc"
    )
    assert torch.equal(a, b) and not torch.equal(a, c)


def test_gain_does_not_depend_on_units_or_offset(train, clsgd, rng):
    points = spiral(rng.random(20_000))
    np.save("plain.npy", points)
    np.savetxt("far.csv", 1000 * points + [5e8, -7e6], delimiter=",", header="east,north", comments="")
    settings = ["dataset=array", "recipe=mixture", "sketch.size=400", "mixture.components=12", "mixture.steps=200"]
    plain = train(*settings, "dataset.path=plain.npy", "evaluation.sigmas=[0.15]", directory="plain")
    far = train(*settings, "dataset.path=far.csv", "evaluation.sigmas=[150]", directory="far")
    assert plain["evaluation"][0]["snr_gain_db"] > 2.5
    assert far["evaluation"][0]["snr_gain_db"] == pytest.approx(plain["evaluation"][0]["snr_gain_db"], abs=0.02)
    clean = 1000 * points[:500] + [5e8, -7e6]
    np.savetxt(
        "noisy.csv", clean + 150 * rng.standard_normal(clean.shape), delimiter=";", header="east;north", comments=""
    )
    clsgd("denoise", "noisy.csv", "-o", "clean.tsv", "--prior", "far/prior.safetensors", "--sigma", "150")
    assert Path("clean.tsv").read_text().startswith("east\tnorth\n")
    assert np.std(np.loadtxt("clean.tsv", skiprows=1) - clean) < 120


def test_audio_prior_denoises_sound_files(train, clsgd, rng):
    metrics = train("dataset=audio", "sketch.size=3000", "mixture.steps=300")
    assert "synthesised" in metrics["data"] and metrics["evaluation"][0]["snr_gain_db"] > 5
    assert Path("run/report.html").read_text().count("<audio") == 3
    clean = 0.2 * np.stack([plucked_string(5), 0.5 * plucked_string(6)], axis=1)
    noisy = clean + 0.02 * rng.standard_normal(clean.shape)
    soundfile.write("noisy.flac", noisy, 16_000, "PCM_24")
    clsgd("denoise", "noisy.flac", "-o", "clean.wav", "--prior", "run/prior.safetensors")
    result, rate = soundfile.read("clean.wav")
    assert (result.shape, rate, soundfile.info("clean.wav").subtype) == (clean.shape, 16_000, "PCM_24")
    assert np.std(result - clean) < 0.011
    with pytest.raises(ValueError, match="A sound is shaped"):
        denoise(np.zeros((100, 100)), load_prior("run/prior.safetensors"), 0.1)


def test_paper_audio_tunes_lambda_and_scores_the_bands(train):
    (entry,) = train("experiment=paper_audio", *SMALL, *CLSGD_STEPS, "trainer.max_steps=60")["evaluation"]
    assert entry["lambda"] > 0 and entry["lambda"] != pytest.approx(2 * 0.1**2) and entry["band_snr_gain_db"] > 0


def test_a_collapsed_run_fails_and_leaves_no_prior(refused):
    settings = [
        *SPIRAL,
        "optimizer.learning_rate=100",
        "optimizer.matrix_rate=null",
        "trainer.max_steps=200",
    ]
    assert "Lower optimizer.learning_rate" in refused("train", "logger=csv", "hydra.run.dir=run", *settings)
    assert json.loads(Path("run/metrics.json").read_text())["status"] == "collapsed"
    assert not Path("run/prior.safetensors").exists()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("dataset.path=missing", "missing does not exist"),
        ("dataset.path=empty", "holds no .png"),
        ("dataset.path=broken", "broken/x.png"),
        ("dataset.path=tiny", "smaller than a"),
        ("dataset.test_path=broken", "broken/x.png"),
        ("sketch.size=0", "sketch.size must be at least 1"),
        ("sketch.size=1e9", "sketch.size must be at most"),
        ("evaluation.sigmas=[-0.1]", "evaluation.sigmas must be a number above zero"),
        ("evaluation.sigmas=[25]", "25/255"),
        ("prior.sigma_range=[0.2,0.1]", "lowest, highest"),
        ("experiment=spiral batch.points=abc", "batch.points must be a whole number"),
        ("dataset.patch_size=1", "dataset.patch_size"),
        ("recipe=paper algorithm=grid", "algorithm=naive"),
        ("algorithm=unbiased algorithm.second_grid=old", "fresh, previous"),
        ("recipe=paper network=relu denoiser.method=posterior", "network=conditional"),
        ("algorithm=mixture", "Did you mean recipe=mixture?"),
        ("recipe=autoregressive", "does not learn from pixels"),
        ("experiment=nope", "images_3x3"),
        ("no_such_key=1", "no_such_key"),
        ("dataset=array", "dataset.path"),
        ("resume=empty", "not a run directory"),
    ],
)
@pytest.mark.slow
def test_mistakes_are_named_before_any_sketching(refused, overrides, message):
    for folder in ("empty", "broken", "tiny"):
        Path(folder).mkdir()
    Path("broken/x.png").write_text("not an image")
    Image.new("L", (2, 40)).save("tiny/x.png")
    assert message in refused("train", "logger=csv", "sketch.cache=cache", *overrides.split())
    assert not Path("cache").exists()


@pytest.mark.parametrize("experiment", options_of("experiment"))
def test_every_experiment_passes_its_checks(refused, monkeypatch, experiment):
    def stop(dataset):
        raise UserError("The long work begins.")

    for kind in (AudioDataset, ImageDataset, SpiralDataset):
        monkeypatch.setattr(kind, "survey", stop)
    np.save("volume.npy", np.random.default_rng(0).random((9, 40, 40)))
    data = ["dataset.path=volume.npy"] if "volumes" in experiment else []
    assert "The long work begins" in refused("train", f"experiment={experiment}", *data, "logger=csv")
