import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch

from clsgd_lightning.sketching.fourier.kernel import SlowKernelWarning, checked_triton_kernels
from clsgd_lightning.sketching.fourier.tiled import tiled_wave_gradients, tiled_wave_sums

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Triton is built for Linux alone")


def check(name, **environment):
    command = [sys.executable, Path(__file__).with_name("triton_checks.py"), name]
    environment |= {"TRITON_CACHE_DIR": str(Path.cwd())}
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=240)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_triton_kernels_match_float64_at_ragged_sizes_in_the_interpreter():
    check("cpu", TRITON_INTERPRET="1")
    if torch.cuda.is_available():
        check("cuda")


@pytest.mark.slow
def test_triton_kernels_compile_for_three_chips_within_their_shared_memory():
    check("compile")


@pytest.mark.parametrize("fault", [None, "wrong", "raises", "wrong in many dimensions"])
def test_triton_kernels_that_fail_their_first_check_are_left_with_a_warning(monkeypatch, fault):
    def sums(*arguments):
        if fault == "raises":
            raise RuntimeError("no C compiler")
        return tiled_wave_sums(*arguments) * (
            1.001 if fault == "wrong" or (fault and arguments[0].shape[1] > 32) else 1
        )

    monkeypatch.setattr("clsgd_lightning.sketching.fourier.triton_kernels.wave_sums", sums)
    monkeypatch.setattr("clsgd_lightning.sketching.fourier.triton_kernels.wave_gradients", tiled_wave_gradients)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kernels = checked_triton_kernels.__wrapped__(torch.device("cpu"), 81)
    assert (kernels is None) == (fault is not None)
    assert [warning.category for warning in caught] == [SlowKernelWarning] * (fault is not None)


@pytest.mark.slow
def test_triton_is_not_imported_for_work_on_the_cpu():
    program = (
        "import sys, torch, clsgd_lightning as c; c.Sketch.of(torch.randn(9, 2), torch.randn(9, 2));"
        "c.denoise(torch.rand(20, 20), sigma=0.1); sys.exit('triton' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], timeout=240).returncode == 0
