"""The host solver: second-order methods in float64 on the host, for any loss and penalty.

It is written as `Record`s, so the CPU kernels compile the source that NumPy runs.

- `plan.py` has the table of problems, and the loop over it.
- `active_set/` and `blocks.py` minimise a quadratic plus the penalty: without groups, and with.
- `steps.py` repeats that for other losses, and `columns.py` grows its working set.
- `assembly.py` puts those together for a `Problem`, on its `host_data.py`.
"""
