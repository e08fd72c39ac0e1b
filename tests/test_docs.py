"""The examples in the README and the docs run as they stand, and the links lead somewhere."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

import annservice
from tests.servers import running_server

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "benchmarks/README.md"]
USUAL_URL = "http://127.0.0.1:8000"
QDRANT_URL = "http://127.0.0.1:6333"


def examples(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```$", page.read_text(), re.M | re.S)


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name_of)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    with ExitStack() as stack:
        listed = examples(page)
        if any(USUAL_URL in code for _, code in listed):
            server = stack.enter_context(running_server(tmp_path / "served", "--qdrant-port", "0"))
            listed = [
                (language, code.replace(USUAL_URL, server.url).replace(QDRANT_URL, server.qdrant_url))
                for language, code in listed
            ]
        names = {"__name__": "example"}
        for language, code in listed:
            if language == "python":
                exec(compile(code, name_of(page), "exec"), names)
            else:
                # Without its own options curl would succeed on an error.
                script = 'curl() { command curl --fail-with-body "$@"; }\n' + code
                subprocess.run(["bash", "-e", "-o", "pipefail", "-c", script], check=True)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_the_reference_lists_exactly_the_public_names():
    table = (ROOT / "docs/python.md").read_text().split("| Names in `annservice` |")[1].split("\n\n")[0]
    assert sorted(re.findall(r"`(\w+)`", table)) == annservice.__all__
