"""Compiles every Triton kernel for real GPUs. It must run without TRITON_INTERPRET."""

import itertools

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from gpudca._kernels.gpu.triton_kernels import KERNELS

PRODUCT_TYPED = {"z", "target", "weights", "out", "gradient", "shift"}

for (name, kernel), architecture, (wide, narrow, integer) in itertools.product(
    KERNELS.items(),
    (80, 90),
    [("fp64", "fp64", "i32"), ("fp32", "fp32", "i32"), ("fp64", "fp32", "i64")],
):
    rows = name in ("residual", "misfit")
    signature = {}
    for argument in kernel.arg_names:
        product = argument in PRODUCT_TYPED or (rows and argument in ("old", "fresh"))
        signature[argument] = "*i64" if argument == "order" else f"*{narrow if product else wide}"
        if argument in ("m", "n", "rank"):
            signature[argument] = integer
    binary = triton.compile(
        ASTSource(kernel, signature), target=GPUTarget("cuda", architecture, 32)
    )
    assert binary.asm["cubin"]
    # A literal that slipped through in single precision would show as a conversion.
    assert narrow != "fp64" or "f32" not in binary.asm["ttir"]
    print(name, architecture)
