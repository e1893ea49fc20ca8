"""Released formats keep opening, and damaged files get a clear error."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import FIXTURES
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from clsgd_lightning import UserError, denoise, load_noise, load_prior, load_sketch

V1 = FIXTURES / "v1"
READERS = {"sketch": load_sketch, "mixture": load_prior, "conditional": load_prior, "relu": load_prior}
kinds = st.sampled_from(list(READERS))


def parts(kind):
    with safe_open(V1 / f"{kind}.safetensors", "pt") as file:
        return load_file(V1 / f"{kind}.safetensors"), json.loads(file.metadata()["clsgd"])


def reopen(kind, tensors, description):
    save_file(tensors, "edited.safetensors", {"clsgd": json.dumps(description)})
    return READERS[kind]("edited.safetensors")


@pytest.mark.parametrize("kind", ["mixture", "conditional", "relu"])
def test_version_1_priors_denoise_as_they_did(kind):
    expected = json.loads((V1 / "expected.json").read_text())
    result = denoise(np.array(expected["noisy"]), load_prior(V1 / f"{kind}.safetensors"), 0.15)
    np.testing.assert_allclose(result, expected[kind], atol=2e-3)


def test_version_1_sketch_is_the_spiral():
    sketch = load_sketch(V1 / "sketch.safetensors")
    turn = np.linspace(0, 1, 5000)
    curve = (0.3 + 0.7 * turn) * np.array([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)])
    assert sketch.count == 40_000
    np.testing.assert_allclose(sketch.values, np.exp(-1j * sketch.frequencies.numpy() @ curve).mean(1), atol=0.02)


def test_version_2_sketches_of_cubes_and_of_named_columns():
    cubes, points = (load_sketch(FIXTURES / "v2" / f"{name}.safetensors") for name in ("cubes", "columns"))
    assert (str(cubes.layout), points.layout.columns) == ("2×2×2 volume patches", ("x", "y"))
    np.testing.assert_allclose(cubes.values, np.exp(-0.05j * np.arange(21).reshape(3, 7)).mean(axis=1), atol=1e-5)


@pytest.mark.parametrize("kind", json.loads((FIXTURES / "v5" / "expected.json").read_text()))
def test_version_5_sketches_and_priors_of_each_kind(kind):
    expected = json.loads((FIXTURES / "v5" / "expected.json").read_text())[kind]
    sketch = load_sketch(FIXTURES / "v5" / f"{kind}_sketch.safetensors")
    prior = load_prior(FIXTURES / "v5" / f"{kind}_prior.safetensors")
    assert (str(sketch.layout), sketch.count) == (expected["layout"], expected["count"])
    assert complex(sketch.values[0]) == complex(*expected["first_moment"])
    assert type(prior).__name__ == expected["class"]
    if "rows" in expected:
        np.testing.assert_allclose(prior.log_prob(np.array(expected["rows"], object)), expected["log_prob"], atol=1e-3)
    else:
        np.testing.assert_allclose(denoise(np.array(expected["noisy"]), prior, 0.1), expected["denoised"], atol=5e-3)


@given(kinds, st.floats(0, 0.999))
def test_truncated_files(kind, share):
    content = (V1 / f"{kind}.safetensors").read_bytes()
    Path("cut").write_bytes(content[: int(share * len(content))])
    with pytest.raises(UserError, match="truncated"):
        READERS[kind]("cut")


@given(kinds, st.integers(0, 99), st.sampled_from(["nan", "longer", "extra axis", "missing", "integer"]))
def test_tampered_tensors(kind, index, damage):
    tensors, description = parts(kind)
    name = sorted(tensors)[index % len(tensors)]
    tensor = tensors.pop(name)
    changed = {
        "nan": tensor * torch.nan,
        "longer": torch.cat([tensor.flatten()] * 2),
        "extra axis": tensor[None],
        "integer": tensor.long(),
    }
    with pytest.raises(UserError, match="damaged"):
        reopen(kind, tensors | ({name: changed[damage]} if damage in changed else {}), description)


@given(kinds, st.integers(0, 99), st.sampled_from([None, -1, 10**30, "x", [], {}, [[1]], float("nan")]))
def test_a_tampered_description_never_escapes_as_another_error(kind, index, value):
    tensors, description = parts(kind)
    fields = [
        (section, key)
        for section in (description, *(v for v in description.values() if isinstance(v, dict)))
        for key in section
    ]
    section, key = fields[index % len(fields)]
    section[key] = value
    try:
        opened = reopen(kind, tensors, description)
    except UserError as error:
        assert "edited.safetensors" in str(error)
    else:
        assert opened.layout.dimension == 2


def test_newer_absurd_foreign_and_mistaken_files(refused):
    tensors, description = parts("relu")
    with pytest.raises(UserError, match="Upgrade"):
        reopen("relu", tensors, description | {"version": 99})
    with pytest.raises(UserError, match="damaged"):
        reopen("relu", tensors, description | {"arguments": {"widths": [8192] * 32}})
    with pytest.raises(UserError, match="If you trust that code"):
        reopen("relu", tensors, description | {"model": "os.system"})
    with pytest.raises(UserError, match="is a sketch, and a prior is needed"):
        load_prior(V1 / "sketch.safetensors")
    save_file(tensors, "foreign.safetensors")
    torch.save(tensors, "pickled.pt")
    for name in ("foreign.safetensors", "pickled.pt"):
        assert "not a clsgd sketch or prior" in refused("info", name)


def test_version_1_noise_file():
    model = load_noise(FIXTURES / "v2" / "noise.json")
    assert model.deviation(0, 40.0) == pytest.approx(40**0.5, rel=0.1)  # it was measured on Poisson counts


def test_version_2_noise_file():
    model = load_noise(FIXTURES / "v3" / "noise.json")
    assert model.sigmas == [pytest.approx(0.1)]
    assert model.level_map.at_pixels(0)[0, 0].tolist() == [1.0, 1.5, 2.5, 3.0]
