"""The paper's R, on whole images."""

import copy
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import conv2d, pad

from clsgd_lightning.compute.dct import patch_basis
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.noise.model import colour_basis
from clsgd_lightning.priors.file import starting_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.signals.kind import kind_of

_STAND_IN = (
    "This prior is a free denoiser, and has no regularizer. "
    "Train it again from its sketch: clsgd train sketch.file=RUN/sketch.safetensors."
)


def require_planar(prior: Prior) -> None:
    if kind_of(prior.layout).signal != "images" or prior.layout.patch[0] > 1:
        raise UserError(f"This needs a prior of flat images, and this one is for {prior.layout}.")


class Regularizer(nn.Module):
    """R(u, σ) = ‖f(u, σ)‖², for images u (B, C, H, W) that span about [0, 1]. u − σ²∇R(u, σ) removes white noise σ.

    It gives (B,), in the precision of u. σ is a number, or one for each image. Three channels are red, green and blue,
    and any others count one by one, as do the real and the imaginary part. A prior of patches gives the sum of its R
    over all patches, divided by the pixels in one.

    Parameters
    ----------
    prior
        A prior of images. None takes the packaged networks, which have seen photographs.

    Examples
    --------
    >>> u = torch.rand(2, 1, 20, 30, requires_grad=True)
    >>> Regularizer()(u, 0.1).sum().backward()
    >>> bool((u - 0.1**2 * u.grad).std() < u.std())
    True
    """

    opponents: Tensor
    filters: Tensor

    def __init__(self, prior: Prior | None = None) -> None:
        super().__init__()
        priors = [starting_prior(1), starting_prior(3)] if prior is None else [prior]
        require_planar(priors[0])
        if not priors[0].is_explicit:
            raise UserError(_STAND_IN)
        self.priors = nn.ModuleList(copy.deepcopy(priors)).requires_grad_(False)
        size = priors[0].layout.size
        self.register_buffer("opponents", torch.from_numpy(colour_basis(3)))
        self.register_buffer("filters", patch_basis(size).view(-1, 1, size, size).clone())

    def forward(self, u: Tensor, sigma: float | Tensor) -> Tensor:
        if u.ndim != 4 or not (u.is_floating_point() or u.is_complex()):
            raise UserError(f"R takes floats of shape (B, C, H, W), and not {u.dtype} of shape {tuple(u.shape)}.")
        if u.is_complex():
            return self(u.real, sigma) + self(u.imag, sigma)
        sigma = torch.as_tensor(sigma, dtype=u.dtype, device=u.device).flatten()
        if not torch.compiler.is_exporting() and (len(sigma) not in (1, len(u)) or not bool((sigma > 0).all())):
            raise UserError("σ must be positive: one number, or one for each image.")
        is_colour = u.shape[1] == 3
        prior = self.priors[-1 if is_colour else 0]
        assert isinstance(prior, Prior)
        if is_colour:
            u = (self.opponents.to(u)[..., None, None] * u[:, None]).sum(dim=2)
        # A σ that the prior has not learned is brought into its range, together with the image.
        level = sigma.clamp(*prior.sigma_range) if prior.sigma_range else sigma
        u = u * (level / sigma)[:, None, None, None]
        if is_colour and prior.layout.channels == 3:
            return self._of_signals(prior, u, level)
        return sum((self._of_planes(prior, plane, level) for plane in u.split(1, dim=1)), u.new_zeros(()))

    def _of_planes(self, prior: Prior, planes: Tensor, sigma: Tensor) -> Tensor:
        """Returns R of grey planes (B, 1, H, W)."""
        if prior.layout.channels == 3:  # a colour image without colours
            sigmas = pad(sigma[:, None], (0, 2), value=prior.least_sigma)  # type: ignore[arg-type]
            return self._of_signals(prior, pad(planes, (0, 0, 0, 0, 0, 2)), sigmas)
        if prior.is_convolutional:
            return self._of_signals(prior, planes, sigma)
        size = prior.layout.size
        padded = pad(planes, (size // 2, (size - 1) // 2) * 2, "replicate")
        patches = conv2d(padded, self.filters.to(planes)).permute(0, 2, 3, 1)
        groups = zip(patches.split(1), sigma, strict=True) if len(sigma) > 1 else [(patches, sigma[0])]
        values = [self._of_signals(prior, some.flatten(0, 2), own).view(some.shape[:3]) for some, own in groups]
        return torch.cat(values).sum(dim=(1, 2)) / size**2

    @staticmethod
    def _of_signals(prior: Prior, x: Tensor, sigma: Tensor) -> Tensor:
        """Returns the prior's own R, with its weights in the precision and on the device of x."""
        tensors = dict(prior.named_parameters()) | dict(prior.named_buffers())
        return functional_call(prior, {name: tensor.to(x) for name, tensor in tensors.items()}, (x, sigma))


def export_regularizer(prior: Prior | None, path: Path) -> None:
    """Writes R for `torch.export.load`. It takes float32 images of any size with the prior's channels, and one σ."""
    example = torch.rand(2, 1 if prior is None else prior.layout.channels, 40, 50), torch.tensor(0.05)
    free = dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
    program = torch.export.export(Regularizer(prior).cpu(), example, dynamic_shapes=(free, None))
    aten = torch.ops.aten
    u = program.graph.find_nodes(op="placeholder", target="u")[0]
    for node in list(program.graph.nodes):
        node.meta.pop("stack_trace", None)  # which holds the paths of this installation
        # Tracing ties each conversion to the CPU. The program must follow u to any device.
        if node.target is aten._assert_tensor_metadata.default:
            program.graph.erase_node(node)
        elif getattr(node.target, "overloadpacket", None) is aten.to:
            node.target, node.args, node.kwargs = aten.type_as.default, (node.args[0], u), {}
    with atomic_path(path) as partial:
        torch.export.save(program, partial)
