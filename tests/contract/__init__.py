"""A package, so that its Dask workers end with its tests. Even idle, they use CPU time."""
