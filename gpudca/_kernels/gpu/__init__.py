"""Fused GPU kernels: CUDA C for CuPy arrays and Triton for torch tensors, under one launch code."""
