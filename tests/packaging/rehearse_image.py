"""Run the image's commands without Docker: `sudo python -m tests.packaging.rehearse_image [PYTHON]`.

It installs with the Dockerfile's own line into a clean environment that root owns, then starts the image's
command as the image's user, on loopback. It downloads the dependencies and compiles the kernels afresh, so it
is not a part of the test suite. PYTHON stands for the base image's, and every user must be able to run it.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import annservice
from tests.packaging import dockerfile
from tests.servers import running_server

KEY = "rehearsal"
OTHER_CPU = "haswell" if platform.machine() == "x86_64" else "cortex-a72"


def install(root, python):
    source = root / "source"
    source.mkdir()
    for line in dockerfile.instructions("COPY"):
        for name in [] if line.startswith("--from") else line.split()[:-1]:
            copy = shutil.copytree if (dockerfile.ROOT / name).is_dir() else shutil.copy
            copy(dockerfile.ROOT / name, source / name)
    line = dockerfile.instructions("RUN")[0].replace("/opt/", f"{root}/opt/")
    line = line.replace("python", shlex.quote(python), 1)
    environment = os.environ | dockerfile.variables("ARG")
    subprocess.run(line, shell=True, check=True, cwd=source, env=environment)
    shutil.rmtree(source)


def rehearse(root):
    user = int(*dockerfile.instructions("USER"))
    as_user = {"user": user, "group": user, "extra_groups": [], "cwd": "/"}
    environment = {
        name: f"{root}{value}".replace("$PATH", os.defpath) if value.startswith("/") else value
        for name, value in dockerfile.variables("ENV").items()
    }
    environment |= {"HOME": "/nonexistent", "ANNSERVICE_HOST": "127.0.0.1", "ANNSERVICE_API_KEY": KEY}
    for volume in ("data", "cache"):
        (root / volume).mkdir()
        os.chown(root / volume, user, user)
    writable = subprocess.check_output(["find", root / "opt", "-writable", "-not", "-type", "l"], **as_user)
    assert not writable, writable

    def health(url):
        port = {"ANNSERVICE_PORT": url.rpartition(":")[2]}
        return subprocess.run(dockerfile.health_check(), env=environment | port, **as_user).returncode

    *program, subcommand = dockerfile.command()
    assert subcommand == "serve"
    subprocess.run(dockerfile.instructions("RUN")[-1], shell=True, check=True, env=environment, **as_user)
    subprocess.run(["chmod", "-R", "a-w", root / "cache"], check=True)
    # The name of a CPU is part of the cache's key, so under another name only the baseline's code is found.
    for cpu, variables in ("the builder's CPU", {}), ("another CPU", {"NUMBA_CPU_NAME": OTHER_CPU}):
        started = running_server(root / "data", env=environment | variables, program=program, **as_user)
        with started as server, annservice.connect(server.url, KEY) as db:
            assert health(server.url) == 0
            towns = db.create_collection("towns", dim=2, exist_ok=True)
            towns.upsert(["north", "east"], [[0, 1], [1, 0]])
            towns.optimize()
            assert towns.search([0, 3], k=1).hits[0].id == "north"
            assert {event["level"] for event in server.events()} == {"info"}, server.log()
        assert server.process.returncode == 0
        print(f"On {cpu}, as user {user}: compiled already, healthy, searched, stopped cleanly")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        install(Path(folder), sys.argv[1] if sys.argv[1:] else "/usr/bin/python3")
        rehearse(Path(folder))
