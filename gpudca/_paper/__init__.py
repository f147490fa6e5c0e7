"""The algorithms of Wen, Chen and Pong (2017), for min f(x) + P1(x) − P2(x).

They use only the Array API, so they run unchanged on NumPy, CuPy and torch. `interface.py` lists
all that they know of a problem.
"""
