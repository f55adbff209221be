"""The HTTP API. `routes.py` lists all of it."""
