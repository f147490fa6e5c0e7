"""An active-set method for a quadratic plus a penalty without groups.

Features enter and leave one at a time, so correlated columns do not slow it down. `support.py`
keeps the nonzeros and their factor, `moves.py` lowers the objective on them, `rounds.py` lets the
strongest of the `candidates.py` enter, and `jumps.py` looks for a lower minimum.
"""
