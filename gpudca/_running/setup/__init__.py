"""From the arguments of a call to a `Job`, on a device and a family of kernels."""
