"""A prior of whole images or traces: a convolutional network that is told σ, and gives the posterior mean."""

from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.convolutional_network import ConvolutionalNetwork
from clsgd_lightning.priors.gauge import Gauge
from clsgd_lightning.priors.networks import describe_network, require_room
from clsgd_lightning.priors.prior import NON_LOCAL, Estimator, Prior, SigmaRange
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout

# By the number of channels: priors of photographs that training starts from. See scripts/starting_networks.py.
STARTS = {
    1: Path(__file__).with_name("start_grey.safetensors"),
    3: Path(__file__).with_name("start_colour.safetensors"),
}
_UNKNOWN_REACH = 32
_BUILT_IN: dict[str, type] = {"convolutional": ConvolutionalNetwork}


class ConvolutionalPrior(Prior):
    """A prior that is known by its posterior mean D(x, σ), for a batch of signals or the vectors of its layout.

    A signal is (H, W) or (T,), after an axis of channels if the layout has several.

    Its `gradient` is (x − D)/σ², by Tweedie's formula. With an explicit network, that is the gradient of its value
    R = ‖f‖². With any other it is the gradient of nothing, and the value is only a stand-in: ‖x − D‖²/2σ².

    Parameters
    ----------
    network
        Called as `ConvolutionalNetwork` is. Its `reach` is how many pixels away it looks, and is taken as 32 if it has
        none. Its `arguments` attribute holds what its constructor needs.
    layout, sigma_range
        As for `Prior`.
    image
        The signal that was synthesised from the sketch, if any.
    knows_real_noise
        Whether it is trained on correlated noise and JPEG's too. It then has a `gauge`, which measures the noise.

    Examples
    --------
    >>> prior = ConvolutionalPrior(ConvolutionalNetwork([8, 8]), Layout("pixels", 9), (0.01, 0.25))
    >>> prior.gradient(torch.rand(1, 20, 30), 0.1).shape
    torch.Size([1, 20, 30])
    """

    image: Tensor
    is_convolutional = True

    def __init__(
        self,
        network: nn.Module,
        layout: Layout,
        sigma_range: SigmaRange,
        image: Tensor | None = None,
        knows_real_noise: bool = False,
    ) -> None:
        super().__init__(layout, sigma_range)
        self.network = network
        self.estimator = Estimator(refinement="fine" if kind_of(layout).axes == 2 else NON_LOCAL)
        self.gauge = Gauge(layout.channels) if knows_real_noise else None
        self.register_buffer("image", torch.zeros(0, 0) if image is None else image)

    def describe(self) -> dict[str, Any]:
        return describe_network(self.network, _BUILT_IN)

    @classmethod
    def restored(
        cls, tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any], network_class: type | None
    ) -> Self:
        if (
            not kind_of(layout).is_convolutional
            or not 1 <= tensors["image"].ndim <= 3
            or description["sigma_range"] is None
        ):
            raise ValueError("it is not a convolutional prior")
        arguments = description["arguments"]
        if network_class is None:
            require_room(1, arguments, tensors)
        network = (network_class or _BUILT_IN[description["model"]])(**arguments)
        network.arguments = arguments
        has_gauge = any(name.startswith("gauge.") for name in tensors)
        prior = cls(network, layout, description["sigma_range"], tensors["image"].float(), has_gauge)
        (prior.load_state_dict if network_class else prior.load_exactly)(tensors)
        return prior

    @property
    def least_sigma(self) -> float:
        """What the network is told of a channel without noise."""
        return self.smoothing(None) / 4

    @property
    def reach(self) -> int:
        return getattr(self.network, "reach", _UNKNOWN_REACH)

    @property
    def is_explicit(self) -> bool:
        return isinstance(self.network, ConvolutionalNetwork) and self.network.explicit

    @property
    def measures_noise(self) -> bool:
        return self.gauge is not None

    @property
    def synthesised(self) -> Tensor | None:
        return self.image if self.image.numel() else None

    def denoising_method(self, asked: str) -> str:
        if asked == "variational" and not self.is_explicit:
            raise UserError("denoiser.method=variational needs a regularizer, and only an explicit network gives one.")
        return "posterior" if asked == "auto" else asked

    def _arguments(self, signals: Tensor, sigma: float | Tensor) -> tuple[Tensor, Tensor]:
        """Returns the planes (B, C, H, W) and σ (B, 1 or C, 1, 1) that the network takes."""
        count = signals.shape[0]
        if signals.ndim != 4:
            signals = signals.reshape(count, self.layout.channels, -1, signals.shape[-1])
        levels = torch.as_tensor(sigma, dtype=signals.dtype).to(signals.device)
        return signals, (levels if levels.ndim == 2 else levels.reshape(-1, 1)).expand(count, -1)[..., None, None]

    def posterior_mean(self, noisy: Tensor, sigma: float | Tensor, traits: Tensor | None = None) -> Tensor:
        """D, for a batch of signals. σ is one number, or (B,), or (B, C). `traits` (B, 2) are as in `Traits`."""
        planes, levels = self._arguments(noisy, sigma)
        told = [traits] if traits is not None and bool(vars(self.network).get("traits")) else []
        estimate = self.network(planes, levels, *told)
        if estimate.shape != planes.shape:
            raise UserError(f"The network must keep the shape {tuple(planes.shape)} of its images.")
        return estimate.reshape(noisy.shape).to(noisy.dtype)

    def _as_signals(self, x: Tensor) -> Tensor:
        is_patch = x.ndim == 2 and self.layout.window[0] > 1
        return x.view(len(x), -1, self.layout.size) if is_patch else x

    def forward(self, x: Tensor, sigma: float | Tensor | None = None) -> Tensor:
        x, sigma = self._as_signals(x), sigma if isinstance(sigma, Tensor) else self.smoothing(sigma)
        if isinstance(self.network, ConvolutionalNetwork) and self.is_explicit:
            return self.network.features(*self._arguments(x, sigma)).square().sum(dim=(1, 2, 3))
        return (x - self.posterior_mean(x, sigma)).square().flatten(1).sum(dim=1) / (2 * sigma**2)

    @torch.no_grad()
    def gradient(self, x: Tensor, sigma: float | None = None) -> Tensor:
        signals, sigma = self._as_signals(x), self.smoothing(sigma)
        return (signals - self.posterior_mean(signals, sigma)).view_as(x) / sigma**2
