"""The check on the caller's data, and what a call returns and warns of."""
