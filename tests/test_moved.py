"""Programs written against a release keep working."""

import inspect
import json
import pkgutil

import numpy as np
import pytest
import torch
from conftest import FIXTURES, import_deepinv

from clsgd_lightning import denoise, load_prior

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4"])
def test_every_released_name_still_imports(version):
    import_deepinv()
    for name in json.loads((FIXTURES / version / "names.json").read_text()):
        assert pkgutil.resolve_name(f"clsgd_lightning.{name}") is not None, name


def test_released_calls_keep_their_arguments_in_order():
    for name, released in json.loads((FIXTURES / "v2" / "calls.json").read_text()).items():
        name = name.replace("MixturePrior.sample", "MixturePrior.sample_groups")  # see the next test
        present = list(inspect.signature(pkgutil.resolve_name(f"clsgd_lightning.{name}")).parameters)
        assert present[: len(released)] == released, name


def test_a_mixtures_sample_takes_its_earlier_arguments():
    mixture = load_prior(FIXTURES / "v1" / "mixture.safetensors")
    points, scores = mixture.sample(torch.full((3, 4, 1), 0.1), torch.Generator())
    assert points.shape == scores.shape == (12, 2) and mixture.sample(5).shape == (5, 2)


def test_a_noise_model_in_the_words_of_version_2(rng):
    from clsgd_lightning.noise.curve import Curve

    from clsgd_lightning.noise.model import NoiseModel, Spectrum

    model = NoiseModel(curves=(Curve((0.0,), (0.01,)),), spectra=(Spectrum.white(),))
    assert model.curves[0].is_level and model.spectra[0].halved().sigma == 0.5
    noisy = 0.1 * rng.standard_normal((40, 40))
    np.testing.assert_allclose(denoise(noisy, noise=model), denoise(noisy, sigma=0.1), atol=1e-5)


def test_a_name_that_never_was():
    with pytest.raises(ImportError):
        from clsgd_lightning.formats.images import nothing  # noqa: F401


@pytest.mark.parametrize(
    ("program", "successor"),
    [
        ("from clsgd_lightning.runs.launch import train", "clsgd_lightning.runs.launching.python.train"),
        ("from clsgd_lightning.noise.model import Spectrum", "NoisePowerSpectrum"),
        ("from clsgd_lightning.formats.tables.reading import read_table", "tables.frames.read_table"),
        ("from clsgd_lightning.noise import NoiseModel; NoiseModel.white(0.1).curves", "NoiseModel.level_functions"),
    ],
)
def test_an_old_name_warns_its_caller_and_names_its_successor(program, successor):
    with pytest.warns(DeprecationWarning) as caught:
        exec(compile(program, "mine.py", "exec"), {})
    assert successor in str(caught[-1].message) and {warning.filename for warning in caught} == {"mine.py"}
