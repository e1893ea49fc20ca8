from safetensors.numpy import load_file

from clsgd_lightning.priors.file import DEFAULT_PRIOR


def test_a_prior_is_described(clsgd):
    text = clsgd("info", DEFAULT_PRIOR)
    parameters = sum(tensor.size for tensor in load_file(DEFAULT_PRIOR).values())
    for fact in ("a prior", "7×7 image patches", f"{parameters:,}", f"{2 / 255:.4g} to {65 / 255:.4g}", "posterior"):
        assert fact in text
