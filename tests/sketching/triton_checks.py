"""Run by test_triton.py, each check in a process of its own: Triton chooses its interpreter as it is imported."""

import sys

import torch

from clsgd_lightning.sketching.fourier import triton_kernels

# (points, frequencies, dimension): around the edges of the tiles, with one span and with several.
SIZES = [(1, 1, 1), (129, 65, 2), (63, 200, 16), (300, 31, 17), (70, 90, 49), (33, 40, 147)]
SHARED_MEMORY = {80: 163 * 1024, 89: 99 * 1024, 90: 227 * 1024}  # for one block, in bytes


def against_float64(device):
    torch.manual_seed(0)
    for count, size, dimension in SIZES:
        points = torch.randn(count, dimension, device=device)
        frequencies = 20 * torch.randn(size, dimension, device=device) / dimension**0.5
        a, b = torch.randn(2, count, device=device)
        residual = torch.randn(size, dtype=torch.complex64, device=device)

        exact_points = points.double().requires_grad_()
        phases = frequencies.double() @ exact_points.T
        sums = torch.stack([phases.cos() @ a.double(), phases.sin() @ b.double()])
        (gradient,) = torch.autograd.grad((residual.cdouble() @ torch.exp(1j * phases)).real.sum(), exact_points)

        for kernel, arguments, wanted in (
            (triton_kernels.wave_sums, (frequencies, points, a, b), sums),
            (triton_kernels.wave_gradients, (points, frequencies, residual), gradient),
        ):
            found = kernel(*arguments)
            error = (found - wanted).norm() / wanted.norm()
            assert error < 3e-5, (kernel.__name__, count, size, dimension, error)  # TF32 gives 5e-3
            assert torch.equal(found, kernel(*arguments))


def compiles():
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    kernels = {
        triton_kernels.sums_kernel: triton_kernels.sums_tiling,
        triton_kernels.gradients_kernel: triton_kernels.gradients_tiling,
    }
    for kernel, tiling_for in kernels.items():
        for dimension in (9, 147):  # the smallest tiles, and the largest
            constants = tiling_for(dimension)
            options = {name: constants.pop(name) for name in ("num_warps", "num_stages")}
            pointers = kernel.arg_names[: kernel.arg_names.index("out") + 1]
            signature = {name: "*fp32" if name in pointers else "i32" for name in kernel.arg_names}
            signature |= dict.fromkeys(constants, "constexpr")
            for chip, limit in SHARED_MEMORY.items():
                built = triton.compile(ASTSource(kernel, signature, constants), GPUTarget("cuda", chip, 32), options)
                assert built.asm["cubin"] and built.metadata.shared <= limit, (kernel, dimension, chip)


if __name__ == "__main__":
    compiles() if sys.argv[1] == "compile" else against_float64(sys.argv[1])
