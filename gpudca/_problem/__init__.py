"""A design matrix, a loss and a penalty bound together: the objective and its KKT residual."""
