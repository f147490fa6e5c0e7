"""How long NVRTC compiles in the first call of a process with empty caches; no GPU is needed.

The call runs on the emulated device, which lists the kernels that it needs. Each is then compiled.
CuPy also compiles a kernel for each of its own operations and dtypes: those are only counted.
"""

import argparse
import pathlib
import sys
from unittest import mock

from parts.common import print_table, timed
from parts.device_cases import CALLS

from gpudca._kernels.cuda import nvidia
from gpudca._kernels.cuda.launcher import launcher_for
from gpudca._running.setup import placement

sys.path.append(str(pathlib.Path(__file__).parents[1]))  # for the emulated device

#: These come compiled with CuPy, or are the driver's or a CUDA library's.
_BUILT_IN = {"upload", "zeros", "argsort", "gemv", "matmul", "spmv", "tocsr"}


def measure(name: str) -> list[object]:
    import emulated

    call = CALLS[name]()
    launcher_for.cache_clear()
    placement._fault.cache_clear()
    with emulated.device("cupy") as ledger:
        build = emulated.cupy_package.kernels.Kernel
        with mock.patch.object(emulated.cupy_package.kernels, "Kernel", wraps=build) as built:
            call.run(call.A, device="cuda")
        kernels = [one.args for one in built.call_args_list]
        others = ledger.calls.keys() - {own for _, own in kernels} - _BUILT_IN
    seconds = sum(timed(lambda k=k: nvidia.compile_kernels(k[0], [k[1]], 80))[0] for k in kernels)
    return [name, len(kernels), f"{seconds:.1f}", len(others)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=["log-1", "l1-l2-1", "many"], choices=CALLS)
    rows = [measure(name) for name in parser.parse_args(arguments).cases]
    print_table(["case", "own kernels", "their seconds", "kinds of CuPy's operations"], rows)


if __name__ == "__main__":
    main()
