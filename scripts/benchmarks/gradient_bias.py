"""The bias and the variance of each estimator's gradient against P, for a half-trained prior of the spiral."""

import argparse
import logging

import numpy as np
import torch
from matplotlib.figure import Figure
from pytorch_lightning import Trainer

from clsgd_lightning import sketch_dataset
from clsgd_lightning.priors import NetworkPrior, ReluNetwork
from clsgd_lightning.signals import SpiralDataset
from clsgd_lightning.sketching import FoldedGaussian
from clsgd_lightning.training import Grid, NaiveCLSGD, SketchDataModule, UnbiasedCLSGD
from clsgd_lightning.training.samplers import RegularSampler, UniformSampler

SIZES = (8, 16, 32, 64, 128, 256, 512)


def gradient(module, batch):
    slopes = torch.autograd.grad(module.training_step(batch, 0), list(module.parameters()))
    return torch.cat([slope.flatten() for slope in slopes]).double()


def errors(module, data, draws):
    """For each P, the squared bias and the variance, over the square of the gradient on a fine regular grid."""
    generator = torch.Generator().manual_seed(0)

    def grid(sampler, count):
        points = sampler.draw(count, data.box, 0.0, generator)
        return Grid(points, len(points))

    fine = grid(RegularSampler(300, 2), 0)
    batch = data.batch(0)._replace(p=fine, q=fine, reference=fine)
    true = gradient(module, batch)
    log_mass = module.reference_log_mass(batch).detach()
    module.reference_log_mass = lambda batch: log_mass  # the same at every draw, and slow on so fine a grid
    rows = []
    for size in SIZES:
        pairs = ((grid(UniformSampler(), size), grid(UniformSampler(), size)) for _ in range(draws))
        samples = torch.stack([gradient(module, batch._replace(p=p, q=q)) for p, q in pairs]) / true.norm()
        rows.append([float((samples.mean(0) - true / true.norm()).square().sum()), float(samples.var(0).sum())])
    return np.array(rows).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="a .png file")
    parser.add_argument("--draws", type=int, default=5000, help="for each estimator and P")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    torch.manual_seed(0)
    sketch = sketch_dataset(SpiralDataset(100_000), 200, FoldedGaussian(6), progress=False)
    data = SketchDataModule(sketch, frequencies=None)
    prior = NetworkPrior.for_sketch(ReluNetwork(2, [32, 32]), sketch)
    Trainer(max_steps=100, barebones=True, accelerator="cpu").fit(NaiveCLSGD(prior), datamodule=data)

    figure = Figure((8, 3.2), layout="constrained")
    bias_axes, variance_axes = figure.subplots(1, 2)
    for name, estimator in (("naive", NaiveCLSGD), ("unbiased", UnbiasedCLSGD)):
        square_bias, variance = errors(estimator(prior), data, options.draws)
        print(name, "bias", np.sqrt(square_bias).round(3), "variance", variance.round(2))
        (line,) = bias_axes.loglog(SIZES, np.sqrt(square_bias), "o-", label=name)
        variance_axes.loglog(SIZES, variance, "o-", color=line.get_color())
    bias_axes.loglog(SIZES, np.sqrt(variance / options.draws), ":", color="grey", label="chance, with no bias")
    bias_axes.set(
        xlabel="P, points in a grid", ylabel="‖mean − ∇G‖ / ‖∇G‖", title=f"Bias, over {options.draws:,} draws"
    )
    variance_axes.set(xlabel="P, points in a grid", ylabel="variance / ‖∇G‖²", title="Variance")
    bias_axes.legend(frameon=False, fontsize="small")
    figure.savefig(options.output, dpi=110)


if __name__ == "__main__":
    main()
