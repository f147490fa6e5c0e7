"""Proxes that have no closed form."""
