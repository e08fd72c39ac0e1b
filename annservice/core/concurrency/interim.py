"""Graphs and calibrations take longer on NumPy than the kernels take to compile, so they wait for the kernels."""

import time
from typing import Protocol, runtime_checkable

from annservice.core.concurrency.threads import raise_if_stopped

_PAUSE = 0.05


@runtime_checkable
class Interim(Protocol):
    """Kernels that run on NumPy until they are compiled."""

    def is_compiling(self) -> bool: ...


def is_compiling(kernels: object) -> bool:
    return isinstance(kernels, Interim) and kernels.is_compiling()


def wait_for_compiler(kernels: object) -> None:
    while is_compiling(kernels):
        raise_if_stopped()
        time.sleep(_PAUSE)
