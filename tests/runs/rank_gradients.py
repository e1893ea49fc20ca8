"""Run by test_processes.py, alone and under torchrun: saves the first gradient of every kind of stage."""

import os
import sys

import torch
from pytorch_lightning import Callback, Trainer

from clsgd_lightning import Sketch, sketch_dataset
from clsgd_lightning.priors import AutoregressivePrior, ConvolutionalNetwork, ConvolutionalPrior
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.networks import ConditionalNetwork
from clsgd_lightning.signals import Layout
from clsgd_lightning.training import Conditionals, ParticleFit, ProductsDataModule, ScoreMatching, Synthesis
from clsgd_lightning.training.datamodule import SketchDataModule
from clsgd_lightning.training.estimators import NaiveCLSGD, UnbiasedCLSGD
from clsgd_lightning.training.mixture_fit import MixtureFit
from clsgd_lightning.training.samplers import MixtureSampler, UniformSampler
from clsgd_lightning.training.warm_start import WarmStart


class KeepGradient(Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.gradient = torch.cat([parameter.grad.flatten() for parameter in module.parameters()])


def first_gradient(module, datamodule=None):
    size, keep = int(os.environ.get("WORLD_SIZE", 1)), KeepGradient()
    options = {
        "devices": size,
        "strategy": "ddp" if size > 1 else "auto",
        "logger": False,
        "enable_checkpointing": False,
    }
    Trainer(accelerator="cpu", max_steps=1, callbacks=[keep], **options).fit(module, datamodule=datamodule)
    return keep.gradient


def network():
    torch.manual_seed(1)
    return NetworkPrior.for_sketch(ConditionalNetwork(2, [16, 16], relative=False), sketch, (0.2, 0.5))


torch.manual_seed(0)
sketch = Sketch.of(torch.rand(2000, 2) ** 2, 5 * torch.randn(101, 2))
mixture = MixtureFit(sketch, 3).to_prior((0.2, 0.5))
gradients = {
    "mixture": first_gradient(MixtureFit(sketch, 3)),
    "warm start": first_gradient(WarmStart(network(), mixture)),
}
for algorithm in (NaiveCLSGD, UnbiasedCLSGD):
    for sampler, alpha in ((UniformSampler(), None), (UniformSampler(), 5), (MixtureSampler(mixture), None)):
        name = f"{algorithm.__name__}, {type(sampler).__name__}, α = {alpha}"
        gradients[name] = first_gradient(algorithm(network(), alpha=alpha), SketchDataModule(sketch, sampler, 301))
table = sketch_dataset(torch.rand(300, 3).numpy(), 200, progress=False)
torch.manual_seed(3)
conditionals = Conditionals(AutoregressivePrior(table.layout, table.products.columns, 8), table)
gradients["conditionals"] = first_gradient(UnbiasedCLSGD(conditionals), ProductsDataModule(table, 101))
gradients["particles"] = first_gradient(ParticleFit(sketch))
pixels = Sketch.of(torch.rand(500, 9), torch.randn(60, 9), Layout("pixels", 3))
for estimator in ("naive", "unbiased"):
    gradients[estimator] = first_gradient(Synthesis(pixels, 32, estimator=estimator), SketchDataModule(pixels))
torch.manual_seed(2)
convolutional = ConvolutionalPrior(ConvolutionalNetwork([4, 4]), pixels.layout, (0.01, 0.2))
gradients["score matching"] = first_gradient(ScoreMatching(convolutional, [torch.rand(40, 40)], crops=3))
if os.environ.get("RANK", "0") == "0":
    torch.save(gradients, sys.argv[1])
