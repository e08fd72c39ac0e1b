"""Qdrant's REST API, translated into the requests that our own routes make. `routes.py` lists what it serves."""
