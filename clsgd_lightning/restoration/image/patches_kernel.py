"""The CPU kernel of `patches` for a `ConditionalNetwork`: from pixels to aggregation without leaving the cache.

Two vectors of patches go through the network together, forward and back. A layer's values are (units, 2·LANES).
"""

from collections import namedtuple
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.compute.jit import kernel, part
from clsgd_lightning.compute.simd import (
    LANES,
    RUN,
    broadcast,
    gather_runs,
    load,
    load_pair,
    multiply,
    multiply_add,
    scatter_runs,
    store,
    twofold,
    vectors,
)
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.networks import ConditionalNetwork
from clsgd_lightning.restoration.image.aggregation import Aggregation, Axes, Region, offsets_of

_BATCH = 2 * LANES
_ROWS = 4
_ONE, _HALF = np.float32(1), np.float32(0.5)
# The matrices of all products, one after another. A row of `table` has one's start, inputs and outputs.
Products = namedtuple("Products", "weights table")
Terms = namedtuple("Terms", "own reach busy taper")
Scratch = namedtuple("Scratch", "corners slopes coefficients front back run shrink energy")


@part
def _product(products: Any, index: int, given: Any, out: Any) -> None:
    start, inputs, outputs = products.table[index, 0], products.table[index, 1], products.table[index, 2]
    weights = products.weights
    for row in range(0, outputs, _ROWS):
        at = np.uint64(start + row * (inputs + 1))
        s0, s1 = twofold(broadcast(weights[at])), twofold(broadcast(weights[at + np.uint64(1)]))
        s2, s3 = twofold(broadcast(weights[at + np.uint64(2)])), twofold(broadcast(weights[at + np.uint64(3)]))
        for unit in range(inputs):
            at += np.uint64(_ROWS)
            x = load_pair(given, unit * _BATCH)
            s0 = multiply_add(twofold(broadcast(weights[at])), x, s0)
            s1 = multiply_add(twofold(broadcast(weights[at + np.uint64(1)])), x, s1)
            s2 = multiply_add(twofold(broadcast(weights[at + np.uint64(2)])), x, s2)
            s3 = multiply_add(twofold(broadcast(weights[at + np.uint64(3)])), x, s3)
        store(out, row * _BATCH, s0)
        store(out, (row + 1) * _BATCH, s1)
        store(out, (row + 2) * _BATCH, s2)
        store(out, (row + 3) * _BATCH, s3)


@part
def _soft_magnitude(values: Any, slopes: Any, count: int) -> None:
    for i in range(count):
        inverse = _ONE / np.sqrt(_ONE + values[i] * values[i])
        slopes[i] = values[i] * inverse
        values[i] = (_ONE + values[i] * values[i]) * inverse - _ONE


@part
def _silu(values: Any, slopes: Any, count: int) -> None:
    for i in range(count):
        # exp(−x) is the 32nd power of a short series.
        t = min(max(values[i], np.float32(-20)), np.float32(20)) * np.float32(-1 / 32)
        e = _ONE + t * (
            _ONE + t * (_HALF + t * (np.float32(1 / 6) + t * (np.float32(1 / 24) + t * np.float32(1 / 120))))
        )
        for _ in range(5):
            e *= e
        sigmoid = _ONE / (_ONE + e)
        slopes[i] = sigmoid * (_ONE + values[i] * (_ONE - sigmoid))
        values[i] *= sigmoid


@part
def _scale(values: Any, factors: Any, count: int) -> None:
    for i in range(count):
        values[i] *= factors[i]


@part
def _through_network(products: Any, s: Any) -> None:
    """Products 1 to n − 2, from the coefficients through the layers and back. The result is in `s.back`."""
    layers = (len(products.table) - 4) // 2
    given, out, spare = s.coefficients, s.front, s.back
    for index in range(1, len(products.table) - 1):
        _product(products, index, given, out)
        count = products.table[index, 2] * _BATCH
        if index == 1:
            _soft_magnitude(out, s.slopes[0], count)
        elif index <= layers:
            _silu(out, s.slopes[index - 1], count)
        elif layers + 1 < index < len(products.table) - 2:
            _scale(out, s.slopes[2 * layers + 1 - index], count)
        given, out, spare = out, spare, out


@kernel
def _denoise(planes: Any, corners: Any, rows: Any, products: Any, terms: Any, s: Any) -> None:
    noisy, changes, weights = planes
    width, dimension = len(terms.taper) // len(rows), len(terms.own)
    for first in range(0, len(corners), _BATCH):
        for lane in range(_BATCH):
            s.corners[lane] = corners[min(first + lane, len(corners) - 1)]
            s.shrink[lane] = s.energy[lane] = 0
        for half in range(0, _BATCH, LANES):
            for row in range(len(rows)):
                run = gather_runs(noisy, s.corners, half, rows[row])
                for column in range(RUN):
                    if column < width:
                        store(s.front, (row * width + column) * _BATCH + half, run[column])
        _product(products, np.int64(0), s.front, s.coefficients)
        for unit in range(dimension):
            x = load_pair(s.coefficients, unit * _BATCH)
            store(s.shrink, 0, multiply_add(x, x, load_pair(s.shrink, 0)))
        for lane in range(_BATCH):
            s.shrink[lane] = terms.reach / max(terms.reach, np.sqrt(s.shrink[lane]))
        for unit in range(dimension):
            store(
                s.coefficients,
                unit * _BATCH,
                multiply(load_pair(s.coefficients, unit * _BATCH), load_pair(s.shrink, 0)),
            )

        _through_network(products, s)
        for unit in range(dimension):
            x = load_pair(s.coefficients, unit * _BATCH)
            change = multiply_add(x, twofold(broadcast(terms.own[unit])), load_pair(s.back, unit * _BATCH))
            estimate = multiply_add(x, twofold(broadcast(1.0)), change)
            store(s.energy, 0, multiply_add(estimate, estimate, load_pair(s.energy, 0)))
            store(s.coefficients, unit * _BATCH, change)
        _product(products, len(products.table) - 1, s.coefficients, s.front)

        for lane in range(_BATCH):
            weight = (first + lane < len(corners)) * s.shrink[lane] / np.sqrt(1 + s.energy[lane] / terms.busy)
            weights[s.corners[lane]] += weight
            s.shrink[lane] *= weight
        for half in range(0, _BATCH, LANES):
            for row in range(len(rows)):
                for column in range(width):
                    factor = multiply(load(s.shrink, half), broadcast(terms.taper[row * width + column]))
                    store(
                        s.run, column * LANES, multiply(load(s.front, (row * width + column) * _BATCH + half), factor)
                    )
                scatter_runs(changes, s.corners, half, rows[row], s.run)


def _packed(affine_maps: list[tuple[np.ndarray, Any]]) -> Products:
    """Each (matrix, bias) in blocks of four rows: their biases, and then their columns."""
    blocks, table, start = [], [], 0
    for matrix, bias in affine_maps:
        outputs, inputs = matrix.shape
        block = np.zeros((-(-outputs // _ROWS) * _ROWS, inputs + 1), np.float32)
        block[:outputs, 0], block[:outputs, 1:] = bias, matrix
        blocks.append(block.reshape(-1, _ROWS, inputs + 1).transpose(0, 2, 1).ravel())
        table.append((start, inputs, outputs))
        start += block.size
    return Products(np.concatenate(blocks), np.array(table, np.int64))


@torch.no_grad()
def region_denoiser(
    aggregation: Aggregation, prior: NetworkPrior, sigma: float, bases: tuple[Tensor, Tensor], reach: float, busy: float
) -> Callable[[Axes], Region]:
    """Tweedie's formula on the patches of one part of the grid. `bases` are the analysis and the synthesis."""
    network, patch = prior.network, prior.layout.patch
    assert isinstance(network, ConditionalNetwork)
    values = {name: value.numpy() for name, value in prior.state_dict().items()}
    mean, deviation = values["mean"], float(values["deviation"])
    level, step = sigma / deviation, -2 * prior.estimator.strength(sigma) * sigma**2 / deviation
    gain_in, gain_out = map(float, network.gains(torch.tensor(level)))
    filters = values["network.filters.weight"] * (gain_in / deviation)
    forward = [(filters, values["network.filters.bias"] - (filters * mean).sum(axis=1))]
    for index in range(len(network.layers)):
        bias = values[f"network.layers.{index}.bias"] + np.log(level) * values[f"network.shifts.{index}"]
        forward.append((values[f"network.layers.{index}.weight"], bias))
    forward.append((values["network.head.weight"], values["network.head.bias"]))
    own = step * values["network.skip"] ** 2 / (1 + level**2) / deviation
    backward: list[tuple[np.ndarray, Any]] = [(matrix.T, 0.0) for matrix, _ in reversed(forward[1:])]
    backward.append((filters.T * (step * deviation * gain_out**2), -own * mean))
    products = _packed([(bases[0].numpy(), 0.0), *forward, *backward, (bases[1].numpy().T, 0.0)])
    terms = Terms(own.astype(np.float32), np.float32(reach), np.float32(busy), aggregation.taper)
    widest = 2 * (int(products.table[:, 1:].max()) + _ROWS)

    def work(grid: Axes) -> Region:
        region = Region(grid, patch)
        slopes = vectors(widest * len(forward)).reshape(len(forward), -1)
        scratch = Scratch(np.zeros(_BATCH, np.int64), slopes, *map(vectors, (widest, widest, widest, RUN, 2, 2)))
        planes = (region.copy_of(aggregation.planes), region.changes, region.weights)
        _denoise(planes, region.flat(grid), offsets_of((*patch[:2], 1), region.shape), products, terms, scratch)
        return region

    return work
