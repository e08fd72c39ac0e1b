"""The routes. Each unpacks its request, calls the database and shapes the answer."""

COLLECTION = "/v1/collections/{name}"
