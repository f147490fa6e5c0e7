"""From a public call to its outcome.

One of the `calls/` has its `arguments/` checked, and `setup/` poses them as a `Job`. The driver in
`driving/` solves that, and `outcome/` checks the answers.
"""
