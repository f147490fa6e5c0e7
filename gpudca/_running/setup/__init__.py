"""From checked arguments to a `Problem`, on a device and a family of kernels."""
