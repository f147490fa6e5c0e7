"""The default method: which route a problem takes, and the working-set loop of large ones."""
