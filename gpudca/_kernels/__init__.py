"""Fused implementations of the solvers' steps and of the products with A, for CPUs and for CUDA."""
