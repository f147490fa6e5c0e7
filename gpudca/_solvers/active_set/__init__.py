"""An active-set method for a quadratic plus a thresholded penalty, in float64 on the host.

`vectors.py` has its few operations on whole vectors. All else is plain control flow over them, so
the CPU kernels compile that very code, with loops in place of `vectors.py`.
"""
