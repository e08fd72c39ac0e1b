"""Writing: one caller at a time, and one transaction for the writes that arrive together."""
