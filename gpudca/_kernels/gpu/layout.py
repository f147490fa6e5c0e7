"""What the launch code and the GPU kernels agree on. kernels.cu repeats it for C."""

from typing import Protocol

from ..._arrays.ops import Array

#: The places in the array of scalars. Triton would round a Python float argument to float32.
BETA, STEP, LAM, SHAPE, RIDGE, KIND, POSITIVE, MODE = range(8)
#: pDCAe's step; GIST's; GIST's with each feature's share of ℓ1−ℓ2 given in `keys`.
CONVEX, WHOLE, WHOLE_GIVEN = range(3)
#: Each block has SLOTS partial sums. The first four are the step's, in the order of `Sums`.
SLOTS = 8
GAP, BEND, MISFIT, NORM = range(4, 8)
#: Blocks stride over longer vectors, so what the host reads does not grow with them.
MAX_BLOCKS = 256


class Launcher(Protocol):
    #: How many entries a block takes at a time.
    block_size: int

    def __call__(self, kernel: str, types: tuple[str, str], blocks: int, *arguments: Array) -> None:
        """Queue a kernel on the current stream. `types` names the dtypes of x and of products."""
