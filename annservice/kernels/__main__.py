"""`python -m annservice.kernels` fills the cache of a container image, for this CPU and for most others."""

import subprocess

from annservice.kernels import warm_up
from annservice.kernels.llvm.cache import baseline_target
from annservice.kernels.llvm.jit import cache_folder
from annservice.kernels.readiness import compiler_command

if __name__ == "__main__":
    if (root := cache_folder("")) is None:
        raise SystemExit(
            "The cache's folder cannot be made. Set ANNSERVICE_CACHE_DIR to one that can be written."
        )
    # This comes first, because the baseline's code would be loaded in place of compiling.
    warm_up()
    if baseline := baseline_target():
        _, name, features = baseline
        subprocess.run(**compiler_command(root, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features), check=True)
