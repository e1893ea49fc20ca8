from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import FIXTURES, MIXTURE, run_process
from scipy import stats

from clsgd_lightning import Privacy, UserError, load_sketch, merge, sketch_dataset, train
from clsgd_lightning.signals import ArrayDataset, AudioDataset, ImageDataset
from clsgd_lightning.sketching import PrivacyWarning
from clsgd_lightning.sketching.privacy import budget as privacy

pytestmark = pytest.mark.filterwarnings("ignore::clsgd_lightning.sketching.PrivacyWarning")
BUDGET = Privacy(1.0, 1e-6, (-2, 2))


def ring(count, seed=0):
    angles = 2 * np.pi * np.random.default_rng(seed).random(count)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def private(data, budget=BUDGET, **options):
    return sketch_dataset(data, privacy=budget, progress=False, **options)


def exact_values(rows, sketch):
    vectors = sketch.layout.to_vectors(rows).double().numpy()
    return np.exp(-1j * vectors @ sketch.frequencies.double().numpy().T).mean(axis=0)


@pytest.mark.parametrize(("epsilon", "delta"), [(0.1, 1e-9), (1, 1e-6), (8, 1e-5)])
def test_the_noise_meets_the_exact_condition_of_the_gaussian_mechanism(epsilon, delta):
    def delta_at(sigma):  # Balle and Wang (2018), Theorem 8
        shift, drift = 0.5 / sigma, epsilon * sigma
        return stats.norm.cdf(shift - drift) - np.exp(epsilon) * stats.norm.cdf(-shift - drift)

    multiplier = privacy.noise_multiplier(epsilon, delta)
    assert delta_at(multiplier) <= delta < delta_at(0.85 * multiplier)


@pytest.mark.opendp_noise
def test_the_stated_noise_is_the_noise_and_never_repeats():
    rows = ring(20_000)
    first = private(rows, size=400, seed=1)
    second = private(rows, like=first, seed=1)
    errors = [sketch.values.numpy() - exact_values(rows, sketch) for sketch in (first, second)]
    for sketch, error in zip((first, second), errors, strict=True):
        assert np.std([error.real, error.imag]) == pytest.approx(sketch.guarantee.noise, rel=0.2)
    assert abs(np.corrcoef(errors[0].imag, errors[1].imag)[0, 1]) < 0.3
    assert first.sources != second.sources
    assert first.count == pytest.approx(20_000, abs=500)
    assert private(rows).size > 5 * private(rows[:2000]).size


def releases_of(data, monkeypatch, budget, replies=None):
    """(exact sum, sensitivity, share, reply) of each release. With `replies`, those are returned in its place."""
    seen = []
    release = privacy.Accountant.release

    def spy(self, total, sensitivity, share):
        reply = release(self, total, sensitivity, share)
        seen.append((total.double(), sensitivity, share, reply if replies is None else replies[len(seen)][3]))
        return seen[-1][3]

    with monkeypatch.context() as patch:
        patch.setattr(privacy.Accountant, "release", spy)
        return seen, private(data, budget, size=100)


def neighbours(kind):
    rng = np.random.default_rng(0)
    if kind == "rows":
        rows = 0.01 * ring(300) - 1.9
        return ArrayDataset(None, data=rows), ArrayDataset(None, data=np.vstack([[1e12, 1e9], rows])), BUDGET
    if kind == "sounds":
        sounds = [np.sin(np.arange(3000) * rng.uniform(0.1, 0.2)) for _ in range(20)]
        pair = (
            AudioDataset(data=data, rate=8000, frame_size=8) for data in (sounds, [rng.normal(size=90_000), *sounds])
        )
        return *pair, Privacy(20)
    images = list(rng.normal(0.5, 0.1, (20, 50, 50)))
    odd = np.indices((400, 400)).sum(axis=0) % 2 * 1e6 + 1e7
    return *(ImageDataset(patch_size=3, vectors=kind, data=data) for data in (images, [odd, *images])), Privacy(20)


@pytest.mark.parametrize("kind", ["rows", "patches", "pixels", "sounds"])
def test_the_worst_neighbour_moves_no_release_beyond_its_sensitivity_and_nothing_else(kind, monkeypatch):
    smaller, larger, budget = neighbours(kind)
    first, sketch = releases_of(smaller, monkeypatch, budget)
    second, other = releases_of(larger, monkeypatch, budget, first)
    moves = [float((a[0] - b[0]).norm()) / a[1] for a, b in zip(first, second, strict=True)]
    assert max(moves) <= 1.001
    assert moves[-1] > 0.99  # so the bound is tight, and this neighbour is the worst
    assert sum(share for _, _, share, _ in first) == pytest.approx(1)
    # Given the same releases, the two files are the same: the data reaches them in no other way.
    assert all(torch.equal(tensor, other.tensors()[name]) for name, tensor in sketch.tensors().items())
    assert sketch.description() | {"sources": ()} == other.description() | {"sources": ()}


def audited_epsilon(sketcher, trials=120):
    """A lower bound on ε, at a confidence of 1 − 10⁻⁶, from the best test for one row beside a fixed cloud."""
    cloud = 0.1 * ring(30)
    pair = cloud, np.vstack([cloud, [2, 2]])
    like = private(ring(5000), size=20, products=False)
    without, within = (exact_values(rows, like) for rows in pair)
    guesses = []
    for rows in pair:
        values = np.array([sketcher(rows, like).values.numpy() for _ in range(trials)])
        guesses.append((np.linalg.norm(values - within, axis=1) < np.linalg.norm(values - without, axis=1)).sum())
    false, true = (stats.binomtest(count, trials).proportion_ci(1 - 1e-6) for count in guesses)
    return np.log(max(true.low - 1e-6, 1e-9) / false.high)


@pytest.mark.opendp_noise
@pytest.mark.slow
def test_an_audit_catches_an_exact_sketch_and_too_little_noise_and_passes_a_private_one():
    assert (
        audited_epsilon(lambda rows, like: sketch_dataset(rows, like=replace(like, guarantee=None), progress=False))
        > 1.5
    )
    assert audited_epsilon(lambda rows, like: private(rows, Privacy(1000, 1e-6, (-2, 2)), like=like)) > 1
    assert audited_epsilon(lambda rows, like: private(rows, like=like)) < 1


def test_owners_are_weighted_by_their_noise_and_the_guarantee_is_stated(clsgd):
    large = private(ring(30_000), size=200)
    small = private(ring(3000, 1), Privacy(0.5, 1e-7, (-2, 2)), like=large)
    both = merge([large, small])
    assert both.guarantee.noise == pytest.approx(
        (large.guarantee.noise**-2 + small.guarantee.noise**-2) ** -0.5, rel=0.01
    )
    assert (both.values - large.values).abs().mean() < 0.02 * (small.values - large.values).abs().mean()
    both.save("both.safetensors")
    assert load_sketch("both.safetensors").guarantee == both.guarantee
    assert "ε = 1, δ = 1e-06 for each row that is in one of its 2 sketches; ε = 1.5" in clsgd(
        "info", "both.safetensors"
    )
    with pytest.raises(UserError, match="count twice"):
        merge([both, small])
    with pytest.raises(UserError, match="only one is private"):
        merge([large, sketch_dataset(ring(100), progress=False)])
    with pytest.raises(UserError, match="would not be private"):
        large.update(ring(10))


@pytest.mark.slow
def test_the_command_leaves_nothing_exact_and_its_prior_states_the_guarantee(clsgd, monkeypatch, tmp_path):
    monkeypatch.setenv("CLSGD_CACHE", str(tmp_path / "cache"))
    np.save("patients.npy", ring(31_337))
    np.save("some.npy", ring(300, 1))
    settings = "dataset=array", "dataset.path=patients.npy", "privacy.epsilon=1", "privacy.bounds=[[-1,1],[-5,5]]"
    run = train(*settings, "recipe=mixture", "mixture.steps=150", "logger=csv", directory="run")
    assert np.abs(np.hypot(*run.prior.sample(2000).T) - 1).mean() < 0.12
    assert "ε = 1, δ = 1e-06 for each row" in clsgd("info", "run/prior.safetensors")
    assert run.metrics["validation"] == {}
    assert not list(tmp_path.glob("cache/**/*.safetensors"))
    for name in ("sketch.safetensors", "prior.safetensors", "train.log"):
        assert b"patients" not in Path("run", name).read_bytes()
    again = "sketch.file=run/sketch.safetensors", "dataset.validation_path=some.npy", "recipe=mixture", *MIXTURE
    assert "no longer covered" in train(*again, "logger=csv", directory="again").prior.notes["privacy"]
    assert "no longer covered" in Path("again/train.log").read_text()


@pytest.mark.slow
def test_two_ranks_add_the_noise_once():
    rows = ring(28_000)
    np.save("rows.npy", rows)
    settings = (
        "dataset=array",
        "dataset.path=rows.npy",
        "privacy.epsilon=1",
        "privacy.bounds=[-1,1]",
        "sketch.size=600",
    )
    run_process(
        "sketch", *settings, "trainer=ddp", "trainer.accelerator=cpu", "trainer.devices=2", "output=s.safetensors"
    )
    sketch = load_sketch("s.safetensors")
    assert sketch.count == pytest.approx(28_000, rel=0.02)
    assert np.std((sketch.values.numpy() - exact_values(rows, sketch)).imag) == pytest.approx(
        sketch.guarantee.noise, rel=0.2
    )


def test_what_would_leak_is_refused_and_too_little_data_is_named(refused, photos):
    np.save("rows.npy", ring(100))
    table = "sketch", "dataset=array", "dataset.path=rows.npy", "output=s.safetensors"
    images = "sketch", f"dataset.path={photos}", "output=s.safetensors", "privacy.epsilon=1"
    assert "bounds" in refused(*table, "privacy.epsilon=1")
    assert "2 such pairs" in refused(*table, "privacy.epsilon=1", "privacy.bounds=[[0,1],[0,1],[0,1]]")
    assert "below" in refused(*table, "privacy.epsilon=1", "privacy.bounds=[1,1]")
    assert "privacy.epsilon" in refused(*table, "privacy.bounds=[0,1]")
    assert "above zero" in refused(*table, "privacy.epsilon=0", "privacy.bounds=[0,1]")
    assert "as a number" in refused(*images, "dataset.noise_sigma=auto")
    assert "cannot be private" in refused("train", *images[1:2], "privacy.epsilon=1", "recipe=direct")
    assert not Path("s.safetensors").exists()
    with pytest.raises(UserError, match="not a stream"):
        private(iter([ring(100)]))
    with pytest.raises(UserError, match="held out"):
        private(ArrayDataset("rows.npy", hold_out=True))
    with pytest.warns(PrivacyWarning, match="too few rows"):
        private(ring(100))
    with pytest.warns(PrivacyWarning, match="like is not private"):
        private(ring(9000), like=sketch_dataset(ring(50), 20, progress=False))


def test_a_saved_private_sketch_opens():
    sketch = load_sketch(FIXTURES / "v3" / "private.safetensors")
    assert str(sketch.guarantee) == "ε = 1, δ = 1e-06 for each row; neighbours differ by adding or removing a row"
    errors = sketch.values.numpy() - exact_values(ring(20_000), sketch)
    assert np.abs(errors).mean() < 3 * sketch.guarantee.noise


def test_private_images_are_sketched_for_synthesis_and_other_owners_follow(clsgd, photos):
    settings = "sketch", f"dataset.path={photos}", "privacy.epsilon=1"
    clsgd(*settings, "output=first.safetensors")
    clsgd(*settings, "sketch.like=first.safetensors", "output=second.safetensors")
    clsgd(*settings, "recipe=mixture", "output=patches.safetensors")
    both = merge([load_sketch("first.safetensors"), load_sketch("second.safetensors")])
    assert both.layout.kind == "pixels"
    assert load_sketch("patches.safetensors").layout.kind == "patches"
