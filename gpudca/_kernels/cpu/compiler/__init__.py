"""Compiles the kernels' Python source with LLVM.

The kernels use a small part of Python, in which each statement has one plain translation:

- numbers, C-contiguous arrays and tuples of those, where a name keeps the kind it first gets;
- arithmetic, comparisons, and indices and slices that are never negative or out of range;
- `if`, `while`, `for` over a rising `range`, and calls to helpers and primitives.

Numba takes the same source, but optimises each helper again inside each of its callers. That costs
half a minute for the active-set method.
"""
