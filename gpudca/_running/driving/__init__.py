"""The driver, its routes, and the loop over one solver's iterates."""
