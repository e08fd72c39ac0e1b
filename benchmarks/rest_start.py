"""Time from starting `annservice serve` to a first answer on 3,000 points, with an empty and a warm kernel cache."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import psutil

import annservice
from annservice.kernels import warm_up
from benchmarks.report import print_table
from tests.servers import running_server

IMPORTS = "import fastapi, filelock, numba, numpy, orjson, prometheus_client, typer, uvicorn"
POINTS = np.random.default_rng(0).normal(size=(3000, 384)).astype(np.float32)


def import_seconds() -> float:
    """Until the imports are done. Like the server's time, it leaves the interpreter's exit out."""
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", f"{IMPORTS}, os; os._exit(0)"], check=True)
    return time.perf_counter() - started


def start_seconds(is_cold: bool) -> tuple[float, float]:
    """Until the server is ready, and until it has stored the points and answered a search of them."""
    with tempfile.TemporaryDirectory() as folder:
        env = {"ANNSERVICE_CACHE_DIR": f"{folder}/cache"} if is_cold else {}
        started = time.perf_counter()
        with running_server(Path(folder, "data"), env=env) as server:
            ready, compilers = time.perf_counter() - started, psutil.Process(server.process.pid).children()
            try:
                with annservice.connect(server.url) as db:
                    points = db.create_collection("points", POINTS.shape[1])
                    points.upsert(range(len(POINTS)), POINTS)
                    assert points.search(POINTS[7]).hits[0].id == 7 and len(compilers) == is_cold
                    return ready, time.perf_counter() - started
            finally:
                for compiler in compilers:  # It would outlive the server, and slow the next run.
                    compiler.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    warm_up()
    runs = [(import_seconds(), *start_seconds(False), start_seconds(True)[1]) for _ in range(repeats)]
    imports, ready, warm, cold = map(median, zip(*runs, strict=True))
    rows = [
        ("to ready, with a warm cache", ready, "importing the dependencies", imports),
        ("to a first answer, with an empty cache", cold, "the same with a warm cache", warm),
    ]
    print_table(
        ["from the start", "s", "against", "s", "ratio", "target"],
        [[what, f"{a:.2f}", other, f"{b:.2f}", f"{a / b:.2f}×", "≤ 3×"] for what, a, other, b in rows],
    )


if __name__ == "__main__":
    main()
