"""The hot steps of the solvers: portable, and fused for CPUs (Numba) and GPUs (CUDA C, Triton)."""
