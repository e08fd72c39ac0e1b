import os
import subprocess
import sys
from pathlib import Path


def test_the_npm_client(url):
    modules = {"NODE_PATH": str(Path(sys.prefix) / "node_modules")}
    subprocess.run(
        ["node", Path(__file__).with_name("client.cjs"), url], env=os.environ | modules, check=True
    )
