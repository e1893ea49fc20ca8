"""Adam, with Muon's orthogonalised steps for weight matrices.

torch.optim.Muon is not used: it takes matrices only, so that Lightning would need two optimisers,
and it always works in bfloat16, which is slow on processors that lack it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from clsgd_lightning.priors.network_prior import fast_dtype

_MOMENTUM = 0.95
WEIGHT_DECAY = 0.01
_FEWEST_FOR_BFLOAT16 = 64  # rows; on the CPU, a product of fewer takes longer to set up than to do


def orthogonalise(matrix: Tensor) -> Tensor:
    """Pushes the singular values of a matrix, or of a stack, towards 1 by Newton–Schulz (Jordan et al., 2024)."""
    tall = matrix.shape[-2] > matrix.shape[-1]
    x = matrix.reshape(-1, *matrix.shape[-2:])
    x = x.mT if tall else x
    x = x / x.norm(dim=(1, 2), keepdim=True).clamp_min(1e-20)
    x = x.to(fast_dtype(x.device) if x.shape[1] >= _FEWEST_FOR_BFLOAT16 else torch.float32)
    for _ in range(3):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return (x.mT if tall else x).to(matrix.dtype).reshape(matrix.shape)


def _is_matrix(parameter: Tensor) -> bool:
    """A linear layer's weights, or those of a convolution with several outputs."""
    return parameter.ndim == 2 or (parameter.ndim == 4 and len(parameter) > 1)


class MuonAdam(torch.optim.Adam):
    """`slowed` holds a factor on the rate of some matrices. A group of their own would not fit older checkpoints."""

    def __init__(
        self, parameters: Iterable[nn.Parameter], learning_rate: float, matrix_rate: float, decay: float = WEIGHT_DECAY
    ) -> None:
        parameters = list(parameters)
        matrices: dict[str, Any] = {"params": [p for p in parameters if _is_matrix(p)], "lr": matrix_rate}
        # Fused in this group alone. A fused optimiser would be left to unscale the gradients of 16-mixed itself.
        others = {"params": [p for p in parameters if not _is_matrix(p)], "fused": True}
        super().__init__([matrices | {"decay": decay}, others], learning_rate, (0.9, 0.99), 1e-12)
        self.slowed: dict[Tensor, float] = {}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        group = self.param_groups[0]
        if matrices := [p for p in group["params"] if p.grad is not None]:
            self._update(matrices, group["lr"], group.get("decay", WEIGHT_DECAY))  # older checkpoints have none
        super().step()
        return loss

    @torch.no_grad()
    def _update(self, matrices: list[Tensor], rate: float, decay: float) -> None:
        """All matrices go through each operation together, since they are too small to be worth one each."""
        gradients = [matrix.grad for matrix in matrices if matrix.grad is not None]
        for matrix in matrices:
            matrix.grad = None  # so that Adam skips it
            if not self.state[matrix]:
                self.state[matrix].update(step=torch.zeros(()), momentum=torch.zeros_like(matrix))  # Adam loads a step
        momenta = [self.state[matrix]["momentum"] for matrix in matrices]
        torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
        directions = torch._foreach_lerp(gradients, momenta, _MOMENTUM)
        rates = [rate * self.slowed.get(matrix, 1.0) for matrix in matrices]
        torch._foreach_mul_(matrices, [1 - own_rate * decay for own_rate in rates])
        by_shape = defaultdict(list)
        for index, matrix in enumerate(matrices):
            by_shape[matrix.shape, rates[index]].append(index)
        for (shape, own_rate), alike in by_shape.items():
            stacked = torch.stack([directions[index] for index in alike]).flatten(2)
            updates = orthogonalise(stacked).reshape(-1, *shape).unbind()
            stretch = max(1, stacked.shape[1] / stacked.shape[2]) ** 0.5
            torch._foreach_sub_([matrices[index] for index in alike], updates, alpha=own_rate * stretch)
