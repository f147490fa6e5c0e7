"""The default method. Start at `solver.py`, which takes one problem down the stages of λ.

`host.py` hands problems that are small enough to the Newton solver, and `working_sets.py` solves
the others. `lockstep.py` advances many targets together.
"""
