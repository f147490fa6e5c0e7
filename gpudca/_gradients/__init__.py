"""Gradients through a solve, from its stationarity equations on the support. It needs torch."""
