"""The keys of the server that the tests share."""

FULL_KEY = "full-7c1d0e55a9"
READ_KEY = "read-52be8f13c4"


def bearer(key):
    return {"Authorization": f"Bearer {key}"}
