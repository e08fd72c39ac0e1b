"""Read-only connections, which follow a writer in another process."""
