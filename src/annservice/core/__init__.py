"""The search engine and the projections, on NumPy alone."""
