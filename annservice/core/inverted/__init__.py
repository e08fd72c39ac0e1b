"""The inverted index of text and sparse fields: for each term, the rows that have it."""
