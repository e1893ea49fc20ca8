"""A row of a sweep is what it says."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import SPIRAL_MIXTURE, SPIRAL_PAPER, SYNTHESIS
from pytorch_lightning import Callback

from clsgd_lightning import Prior, UserError, load_prior, schema, train
from clsgd_lightning.cli.main import main
from clsgd_lightning.errors import TrainingError
from clsgd_lightning.evaluation.metrics import score_prior
from clsgd_lightning.evaluation.validation import Validator
from clsgd_lightning.signals import ArrayDataset, ImageDataset, TraceDataset

SPIRAL = [*SPIRAL_PAPER, "logger=csv"]


class Spoil(Callback):
    """After the stage has passed its own checks."""

    def on_fit_end(self, trainer, module):
        if module.name == "clsgd":
            module.prior.network.head.weight.data *= 100


class Diverge(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if module.name == "clsgd":
            module.prior.network.head.weight.data *= np.nan


def test_a_failed_stage_is_not_ok_and_compare_shows_its_own_score(capsys):
    runs = [train(*SPIRAL, f"seed={seed}", callbacks=[Spoil()], directory=f"sweep/{seed}").metrics for seed in (0, 1)]
    assert {(run["status"], run["kept_stage"]) for run in runs} == {("recovered", "mixture")}
    assert runs[0]["estimator"] == "naive, self-normalised"
    main(["compare", "sweep"])
    printed = capsys.readouterr()
    own = [run["validation"]["clsgd"] for run in runs]
    assert max(own) < 0 and f"{np.mean(own):.2f} ± {np.std(own, ddof=1):.2f}" in printed.out
    assert "2 of 2 runs kept an earlier stage" in printed.err
    table = pd.read_csv("sweep/comparison.csv")
    assert list(table["kept stage"]) == ["mixture"] * 2
    np.testing.assert_allclose(table["clsgd: validation gain, dB"], own, atol=1e-3)
    errors = [100 * run["fit"]["mixture"]["sketch_error"] for run in runs]
    np.testing.assert_allclose(table["held-back sketch error, %"], errors, atol=1e-3)


def test_an_earlier_stage_that_wins_or_stands_in_is_not_ok():
    beaten = train(*SPIRAL, "trainer.max_steps=100", "mixture.steps=300", "mixture.components=16").metrics
    assert (beaten["status"], beaten["kept_stage"]) == ("earlier_stage", "mixture") and " lost " in beaten["message"]
    skipped = train(*SPIRAL, "trainer.max_steps=0").metrics
    assert skipped["status"] == "earlier_stage" and "CL-SGD has no steps" in skipped["message"]


def test_without_a_fallback_the_last_stage_is_the_result_or_the_run_fails():
    run = train(*SPIRAL, "fallback=false")
    assert run.metrics["kept_stage"] == "clsgd"
    assert run.metrics["validation_snr_gain_db"] < run.metrics["validation"]["mixture"] - 0.05
    with pytest.raises(TrainingError, match="diverged"):
        train(*SPIRAL, "fallback=false", callbacks=[Diverge()], directory="failed")
    assert not Path("failed/prior.safetensors").exists()


def test_a_blend_does_not_hide_the_trained_priors_own_score(photos, clsgd, capsys):
    """From random weights, the network is far behind the packaged prior after so few steps."""
    Path("test").mkdir()
    (photos / "0.png").rename("test/0.png")
    settings = ["sketch.size=200", "dataset.patches=2000", *SYNTHESIS, "score_matching.pretrained=false", "logger=csv"]
    settings += [f"dataset.path={photos}", "dataset.test_path=test", "dataset.channels=1", "evaluation.baselines=false"]
    printed = clsgd("train", *settings, "hydra.run.dir=run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    own, blend = metrics["evaluation"][0]["psnr_db"], metrics["blend"]["evaluation"][0]["psnr_db"]
    share = metrics["blend"]["share"]
    assert share < 0.5 and own < blend - 0.3
    assert metrics["objective"] == metrics["validation_snr_gain_db"] < metrics["blend"]["validation_snr_gain_db"]

    prior = load_prior("run/prior.safetensors")
    examples = ImageDataset("test", vectors="pixels", test_path="test").examples("test")
    assert prior.estimator.share == share and score_prior(prior, examples, 0.07).scores["psnr_db"] == blend
    prior.estimator = replace(prior.estimator, share=1)
    assert score_prior(prior, examples, 0.07).scores["psnr_db"] == own

    for text in (printed, clsgd("info", "run/prior.safetensors"), Path("run/report.html").read_text()):
        assert text.index(f"{own:.2f}") < text.index(f"{share:.0%} of it") < text.index(f"{blend:.2f}")
    main(["compare", "run"])
    printed = capsys.readouterr()
    assert printed.out.index(f"{own:.2f}") < printed.out.index(f"{blend:.2f}") and "saved as a blend" in printed.err
    assert pd.read_csv("run/comparison.csv")["its share of the blend"][0] == share


def test_compare_finds_the_own_score_in_the_metrics_of_version_5(clsgd):
    scores = [{"sigma": 0.07, "psnr_db": 32.86}]
    metrics = {"status": "ok", "settings": {}, "seconds": {"train": 1}, "kept_stage": "score_matching"}
    metrics |= {"evaluation": scores, "validation_snr_gain_db": 9.0, "denoiser": "posterior; 10% of its result is its"}
    Path("metrics.json").write_text(
        json.dumps(metrics | {"baselines": {"network_alone": [scores[0] | {"psnr_db": 31}]}})
    )
    clsgd("compare", ".")
    row = pd.read_csv("comparison.csv").iloc[0]
    assert list(row.filter(regex="PSNR|share")) == [31, 32.86, 0.1]


class Gaussian(Prior):
    def __init__(self, layout, precision):
        super().__init__(layout, None)
        self.register_buffer("precision", precision)

    def forward(self, x, sigma=0.0):
        return ((x @ self.precision) * x).sum(1) / 2

    def draw(self, count, generator):
        return torch.randn(count, 2, generator=generator) @ torch.linalg.cholesky(self.precision.inverse()).T


@pytest.mark.parametrize("flatter", [1, 4])
def test_the_strength_of_a_tables_prior_is_tuned_to_its_known_best(rng, flatter):
    shared = rng.normal(size=(20_000, 1))
    rows = np.exp(1.5 * (shared + 0.3 * rng.normal(size=(20_000, 2))))  # heavy tails, which are sketched by rank
    dataset = ArrayDataset(None, data=rows, hold_out=True)
    assert not dataset.layout.is_linear
    prior = Gaussian(dataset.layout, dataset.layout.to_vectors(rows).T.cov().inverse() / flatter)
    sigma = 0.15 * dataset.layout.typical_unit
    validator = Validator(dataset.examples("validation"), [], 0, [sigma], schema.Denoiser("variational"))
    validator.tune(prior, "fine")
    assert prior.estimator.strength(0.15) == pytest.approx(flatter, rel=0.35)  # the Wiener filter


@pytest.mark.parametrize("count", [1, 2, 9, 10])
@pytest.mark.parametrize("kind", [ImageDataset, TraceDataset])
def test_the_raw_data_recipe_never_validates_on_what_it_trains_on(rng, kind, count):
    signals = [rng.random((40, 40) if kind is ImageDataset else 2000) for _ in range(count)]
    dataset = kind(data=signals, hold_out=True, **({"vectors": "pixels"} if kind is ImageDataset else {}))
    dataset.keep_validation_apart()
    validation = dataset.own_examples("validation")
    assert len(validation) == len(dataset.examples("validation")) == (count > 1) and dataset.planes()
    assert not {id(signal) for signal in validation} & {id(signal) for signal in dataset.files}


def test_a_direct_run_on_few_images_holds_one_out(photos):
    run = train("recipe=direct", "score_matching.steps=2", "evaluation.baselines=false", "logger=csv", data=photos)
    assert run.metrics["data"].startswith("5 images") and run.metrics["validation"]


def test_a_second_run_in_a_live_folder_is_refused(refused):
    class Intrude(Callback):
        def on_train_start(self, *_):
            with pytest.raises(UserError, match="Another run is at work"):
                train(*SPIRAL, "seed=1", directory="run")
            assert "Another run" in refused("train", *SPIRAL, "seed=1", "hydra.run.dir=run")
            assert "Another run" in refused("train", "resume=run")

    train(*SPIRAL_MIXTURE, "logger=csv", directory="run", callbacks=[Intrude()])
    assert json.loads(Path("run/run.json").read_text())["settings"]["seed"] == 0
    assert not Path("run/.hydra").exists() and not list(Path("run").glob("replaced-*"))
    train("resume=run")  # once it has ended


def test_logging_the_validation_gain_leaves_the_result_alone(monkeypatch):
    settings = [*SPIRAL, "trainer.max_steps=200", "fallback=false"]
    run = train(*settings)
    logged = pd.read_csv(next(run.directory.glob("csv/*/metrics.csv"))).dropna(subset="clsgd/validation_gain_db")
    assert list(logged["step"]) == [100, 200]
    assert logged["clsgd/validation_gain_db"].iloc[-1] == pytest.approx(run.metrics["validation"]["clsgd"], abs=0.05)
    monkeypatch.setattr("clsgd_lightning.runs.callbacks._FEWEST_STEPS_BETWEEN_VALIDATIONS", 1000)
    torch.testing.assert_close(train(*settings).prior.state_dict(), run.prior.state_dict(), atol=0, rtol=0)
