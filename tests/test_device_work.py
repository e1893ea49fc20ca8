"""What a step costs on a device, counted without one: its operations, and the times that the host waits for it."""

import runpy
import sys
from pathlib import Path

import torch
from stand_in import destination, is_marked, standing_in
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from clsgd_lightning import Sketch, sketch_dataset
from clsgd_lightning.signals import ImageDataset
from clsgd_lightning.sketching import Fourier
from clsgd_lightning.sketching import sketch as sketch_module
from clsgd_lightning.sketching.fourier.supports import supports_of
from clsgd_lightning.sketching.sketch import ChunkFeatures
from clsgd_lightning.training import MixtureFit, MixtureSampler, SketchDataModule
from clsgd_lightning.training.muon import MuonAdam

READS = ("item", "tolist", "__bool__", "__float__", "__int__")


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


class Waits(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name in ("to", "cpu"):
            crosses = destination(name, args, kwargs) not in (None, is_marked(args[0]))
            self.count += crosses and not kwargs.get("non_blocking")
        self.count += name in READS and is_marked(args[0])
        return function(*args, **kwargs)


def muon_step(gradients):
    matrices = [torch.nn.Parameter(torch.ones_like(gradient)) for gradient in gradients]
    optimizer = MuonAdam(matrices, 0.1, 0.1)
    for _ in range(2):
        for matrix, gradient in zip(matrices, gradients, strict=True):
            matrix.grad = gradient.clone()
        with Operations() as operations:
            optimizer.step()
    return matrices, operations.count


def test_muon_takes_matrices_of_one_shape_for_the_price_of_one():
    assert muon_step(torch.randn(8, 6, 6, 3, 3))[1] == muon_step(torch.randn(1, 6, 6, 3, 3))[1]


def test_muon_moves_each_matrix_as_it_would_alone(monkeypatch):
    monkeypatch.setenv("CLSGD_FLOAT32", "1")
    torch.manual_seed(0)
    shapes = [(6, 6, 3, 3), (9, 4), (6, 6, 3, 3), (4, 9), (9, 4)]
    gradients = [10.0**index * torch.randn(shape) for index, shape in enumerate(shapes)]
    for together, gradient in zip(muon_step(gradients)[0], gradients, strict=True):
        torch.testing.assert_close(together, muon_step([gradient])[0][0])


def test_the_host_draws_from_a_mixture_without_waiting():
    sketch = Sketch.of(torch.randn(500, 2), torch.randn(100, 2))
    mixture = MixtureFit(sketch, components=2).to_prior((0.05, 0.5))
    with standing_in() as device:
        data = SketchDataModule(sketch, MixtureSampler(mixture.to(device)), points=64)
        with Waits() as waits:
            batch = data.batch(0)
        assert is_marked(batch.p.points) and is_marked(batch.control) and waits.count == 0


def test_a_chunk_is_sketched_with_one_wait():
    vectors, frequencies = torch.randn(50, 6), torch.randn(60, 6) * torch.eye(6).repeat(10, 1)
    with standing_in() as device:
        there = vectors.to(device)
        with Waits() as waits:
            values = ChunkFeatures(frequencies, Fourier(), device).mean(there)
    assert waits.count == 1
    exact = torch.exp(-1j * vectors.double() @ frequencies.double().T.to(torch.complex128)).mean(0)
    torch.testing.assert_close(values, exact, atol=1e-5, rtol=0)


def test_the_device_benchmark_finds_the_cpu_in_agreement_with_itself(monkeypatch):
    page = Path("page.md")
    page.write_text("".join(f"<!-- device {x} -->\n<!-- /device {x} -->\n" for x in ("kernels", "recipes")))
    script = Path(__file__).parents[1] / "scripts" / "benchmarks" / "device.py"
    monkeypatch.syspath_prepend(script.parent)
    options = ["--small", "--device", "cpu", "--page", str(page), "--recipes", "scratch, spiral"]
    monkeypatch.setattr(sys, "argv", [script.name, *options])
    runpy.run_path(script, run_name="__main__")
    rows = {cells[0]: cells[1:] for line in page.read_text().splitlines() if (cells := line.strip("| ").split(" | "))}
    assert all(0 < float(rows[dimension][-1]) < 1e-5 for dimension in ("9", "81", "147"))  # the error against float64
    for name in ("scratch, spiral", "`denoise`"):
        on_device, on_cpu = map(float, rows[name][0].split(" / "))
        assert on_device == on_cpu
    assert on_cpu > 5


def test_the_frequencies_are_grouped_once_for_all_chunks(monkeypatch):
    groupings = []
    monkeypatch.setattr(sketch_module, "supports_of", lambda x: groupings.append(x) or supports_of(x))
    images = ImageDataset(data=list(torch.rand(5, 40, 40).numpy()), vectors="pixels", hold_out=False)
    assert sketch_dataset(images, 100, progress=False).count == 5 * 34**2
    assert len(groupings) == 1


def test_a_slowed_matrix_moves_by_its_factor():
    usual, slowed = (torch.nn.Parameter(torch.ones(6, 6)) for _ in range(2))
    optimizer = MuonAdam([usual, slowed], 0.1, 0.1, decay=0.5)
    optimizer.slowed = {slowed: 0.25}
    usual.grad = torch.randn(6, 6)
    slowed.grad = usual.grad.clone()
    optimizer.step()
    torch.testing.assert_close(slowed - 1, (usual - 1) / 4)
