"""From the caller's arguments to a result: options, set-up, the one driver, and paths."""
