"""Runs a method: on one problem, or on a table of them."""
