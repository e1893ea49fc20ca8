"""Adam, with Muon's orthogonalised steps for weight matrices.

torch.optim.Muon is not used: it takes matrices only, so that Lightning would need two optimisers,
and it always works in bfloat16, which is slow on processors that lack it.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from clsgd_lightning.priors.network_prior import fast_dtype

_MOMENTUM = 0.95
_WEIGHT_DECAY = 0.01


def orthogonalise(matrix: Tensor) -> Tensor:
    """Pushes the singular values towards 1 by Newton–Schulz steps (Jordan et al., 2024)."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if tall else matrix
    x = (x / x.norm().clamp_min(1e-20)).to(fast_dtype(x.device))
    for _ in range(3):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return (x.T if tall else x).to(matrix.dtype)


def _is_matrix(parameter: Tensor) -> bool:
    """A linear layer's weights, or those of a convolution with several outputs."""
    return parameter.ndim == 2 or (parameter.ndim == 4 and len(parameter) > 1)


class MuonAdam(torch.optim.Adam):
    def __init__(self, parameters: Iterable[nn.Parameter], learning_rate: float, matrix_rate: float) -> None:
        parameters = list(parameters)
        matrices: dict[str, Any] = {"params": [p for p in parameters if _is_matrix(p)], "lr": matrix_rate}
        super().__init__(
            [matrices, {"params": [p for p in parameters if not _is_matrix(p)]}], learning_rate, (0.9, 0.99), 1e-12
        )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        group = self.param_groups[0]
        with torch.no_grad():
            for matrix in (p for p in group["params"] if p.grad is not None):
                state = self.state[matrix]
                if not state:
                    state.update(step=torch.zeros(()), momentum=torch.zeros_like(matrix))  # Adam loads a step
                direction = matrix.grad.lerp(state["momentum"].lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM).flatten(1)
                update = orthogonalise(direction).reshape(matrix.shape)
                stretch = max(1, direction.shape[0] / direction.shape[1]) ** 0.5
                matrix.mul_(1 - group["lr"] * _WEIGHT_DECAY).sub_(update, alpha=group["lr"] * stretch)
                matrix.grad = None  # so that Adam skips it
        super().step()
        return loss
