"""An operator, a loss and a penalty bound together: objective and stationarity."""
