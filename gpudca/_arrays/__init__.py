"""Namespaces, devices, transfers and argument checks: the only layer that knows its library."""
