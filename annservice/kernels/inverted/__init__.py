"""The compiled search of an inverted index."""
