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
    """Each with its language, and with what it prints if a `text` block follows it."""
    block = r"^```(python|sh)\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?"
    return re.findall(block, page.read_text(), re.M | re.S)


def name_of(page):
    return str(page.relative_to(ROOT))


def words_of(output):
    return [float(word) if re.fullmatch(r"\d+(\.\d+)?", word) else word for word in output.split()]


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name_of)
def test_examples_run(page, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    with ExitStack() as stack:
        names, server = {"__name__": "example"}, None
        for language, code, shown in examples(page):
            if USUAL_URL in code or QDRANT_URL in code:
                # The tutorial serves the folder that it has filled. Other pages keep that one to themselves.
                folder = tmp_path / ("annservice-data" if page.stem == "tutorial" else "served")
                server = server or stack.enter_context(running_server(folder, "--qdrant-port", "0"))
                code = code.replace(USUAL_URL, server.url).replace(QDRANT_URL, server.qdrant_url)
            capfd.readouterr()
            if language == "python":
                exec(compile(code, name_of(page), "exec"), names)
            else:
                # Without its own options curl would succeed on an error.
                script = 'curl() { command curl --fail-with-body "$@"; }\n' + code
                subprocess.run(["bash", "-e", "-o", "pipefail", "-c", script], check=True)
            if shown:
                # A model's last digits depend on the CPU, which can tip a figure that is rounded to two places.
                assert words_of(capfd.readouterr().out) == pytest.approx(words_of(shown), abs=0.011)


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


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_source_files_that_are_named_exist(page):
    folders = ("annservice", "benchmarks", "tests")
    files = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", page.read_text())
    assert [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []
