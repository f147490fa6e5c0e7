"""A penalty as the solvers see it: with its ridge term, bounds or groups, on their vectors."""
