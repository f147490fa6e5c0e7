"""The host solver: Newton and active-set methods in float64, for any loss and penalty.

It is written as `Record`s, so the CPU kernels compile the source that NumPy runs.

- `active_set/` and `blocks.py` minimise a quadratic plus the penalty: without groups, and with.
- `steps.py` repeats that for other losses, and `columns.py` grows its working set.
- `assembly.py` puts those together for a `Problem`, on its `host_data.py`, and follows a `Plan`.
"""
