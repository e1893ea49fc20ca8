"""A row of a sweep is what it says."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import TINY_SPIRAL
from pytorch_lightning import Callback

from clsgd_lightning import Prior, UserError, train
from clsgd_lightning.cli.main import main
from clsgd_lightning.errors import TrainingError
from clsgd_lightning.evaluation.validation import Validator
from clsgd_lightning.priors import Estimator
from clsgd_lightning.reporting.comparison import caveats
from clsgd_lightning.reporting.runs import Run
from clsgd_lightning.signals import ArrayDataset, ImageDataset, TraceDataset

SPIRAL = ["dataset=spiral", "recipe=paper", *TINY_SPIRAL, "logger=csv"]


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


def test_without_a_fallback_the_last_stage_is_the_result_or_the_run_fails():
    run = train(*SPIRAL, "fallback=false")
    assert run.metrics["kept_stage"] == "clsgd"
    assert run.metrics["validation_snr_gain_db"] < run.metrics["validation"]["mixture"] - 0.05
    with pytest.raises(TrainingError, match="diverged"):
        train(*SPIRAL, "fallback=false", callbacks=[Diverge()], directory="failed")
    assert not Path("failed/prior.safetensors").exists()


def test_compare_says_when_runs_chose_different_recipes():
    chosen = [
        Run(Path(), "ok", {"recipe": name}, 1, {}, stage_scores={"a": {}}, named_its_recipe=False)
        for name in ("synthesis", "correction", "synthesis")
    ]
    assert "synthesis in 2, correction in 1" in caveats(chosen)[0]
    assert not caveats(chosen[::2]) and not caveats([replace(run, named_its_recipe=True) for run in chosen])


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
    validator = Validator(dataset.examples("validation"), [], 0, lambda _: [sigma], lambda _: Estimator("variational"))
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

    train(*SPIRAL, "recipe=mixture", directory="run", callbacks=[Intrude()])
    assert json.loads(Path("run/run.json").read_text())["settings"]["seed"] == 0
    assert not Path("run/.hydra").exists() and not list(Path("run").glob("replaced-*"))
    train("resume=run")  # once it has ended


def test_logging_the_validation_gain_leaves_the_result_alone(monkeypatch):
    settings = [*SPIRAL, "trainer.max_steps=200", "fallback=false"]
    run = train(*settings)
    logged = pd.read_csv(next(run.directory.glob("csv/*/metrics.csv"))).dropna(subset="clsgd/validation_gain_db")
    assert list(logged["step"]) == [100, 200]
    assert logged["clsgd/validation_gain_db"].iloc[-1] == pytest.approx(run.metrics["validation"]["clsgd"], abs=0.05)
    monkeypatch.setattr("clsgd_lightning.runs.pipeline.validation_curve._FEWEST_STEPS_BETWEEN", 1000)
    torch.testing.assert_close(train(*settings).prior.state_dict(), run.prior.state_dict(), atol=0, rtol=0)
