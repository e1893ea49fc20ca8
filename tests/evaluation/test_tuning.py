from dataclasses import replace

import numpy as np
import torch

from clsgd_lightning.evaluation.metrics import score_prior
from clsgd_lightning.evaluation.tuning import tune_strength
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.prior import Estimator
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.layout import Layout


def test_a_strength_tuned_on_a_dull_crop_suits_the_whole_image():
    """The image is alike throughout, but for a gentle slope that sets its contrast. The prior is far too broad."""
    ones = torch.ones(1, 1)
    bowl = MixturePrior(
        Layout("patches", 3), (0.01, 1), ones, ones, torch.zeros(1, 8), torch.eye(8)[None], torch.full((1, 8), 0.1)
    )
    bowl.estimator = Estimator("variational")
    image = (0.1 + 0.02 * np.random.default_rng(0).normal(size=(200, 80))).astype(np.float32)
    image[:60] += np.linspace(0.8, 0, 60)[:, None]
    examples = [Example("slope", image)]
    tuned = tune_strength(bowl, examples, [0.02])

    def psnr_at(factor):
        bowl.estimator = replace(tuned, strengths=((1.0, factor * tuned.strength(0.02)),))
        return score_prior(bowl, examples, 0.02).scores["psnr_db"]

    assert psnr_at(1) > max(psnr_at(0.2), psnr_at(5))
