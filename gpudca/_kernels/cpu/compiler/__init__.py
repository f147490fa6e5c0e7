"""Compiles Python source with LLVM. What it cannot translate faithfully, it refuses with its line.

A kernel may use:

- numbers, arrays, tuples and `Record`s, where a name keeps the kind that it first gets;
- `if`, `while`, `for` over a `range` or a tuple, and calls of functions and methods;
- indices and slices as NumPy has them;
- statements on whole arrays, such as `out[:] = np.where(a > 0, a, b[index])`, and reductions, such
  as `(a * b).sum()`. Each becomes one loop with no temporary; `built_in.py` lists the functions.

It differs from the interpreter in four ways. Integers have 64 bits. `+=` and reductions may reorder
a sum. `min` and `max` keep a NaN, as NumPy's do. And an index out of range, unequal shapes or
`// 0` raise only with the environment variable GPUDCA_CHECK_KERNELS set.
"""
