"""The caller's keywords, data and model, checked before any work."""
