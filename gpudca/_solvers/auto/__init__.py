"""The default method: pDCAe inside continuation and working sets."""
