"""An active-set method for a quadratic plus a penalty without groups.

Features enter and leave one at a time, so correlated columns do not slow it down. `support.py`
lowers the objective on the nonzeros, `candidates.py` finds the zero to add, and `rounds.py` takes
turns between them.
"""
