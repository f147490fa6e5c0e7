"""The base classes of the penalties, from the most general to the most convenient."""
