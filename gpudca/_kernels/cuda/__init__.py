"""One CUDA source for CuPy arrays and torch tensors."""
