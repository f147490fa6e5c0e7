"""From a public call to its outcome. `session.py` joins the folders, for one set of data."""
