"""`annservice.Index`."""

from annservice.core import index
from annservice.kernels.twins import DenseKernels


class Index(index.Index):
    """`annservice.core.Index`, with its hot loops compiled."""

    _kernels = DenseKernels()
