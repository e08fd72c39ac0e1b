import json
import re
import signal
import subprocess
import sys
import textwrap

import pytest

import annservice
from annservice.demo import read_library, store_docstrings


def write(root, path, source):
    (root / path).parent.mkdir(parents=True, exist_ok=True)
    (root / path).write_text(textwrap.dedent(source))


def test_public_docstrings_are_read_without_running_their_modules(tmp_path):
    source = '''
        """Reads and writes some text."""
        raise SystemExit("imported")
        class Reader:
            """Reads one value
            at a time.

            The details follow."""
            async def read(self): """Return the very next value."""
            def _peek(self): """A private method is left out."""
        def load():
            """Load a whole file at once."""
            def inner(): """A nested function is left out."""
        def terse(): """Too short."""
        '''
    write(tmp_path, "json/__init__.py", source)
    for left_out in ("json/_private.py", "json/tests/cases.py", "site-packages/other.py"):
        write(tmp_path, left_out, '"""This module is left out."""')
    write(tmp_path, "csv.py", "def broken(")
    assert [(doc.name, doc.kind, doc.summary) for doc in read_library(tmp_path)] == [
        ("json", "module", "Reads and writes some text."),
        ("json.Reader", "class", "Reads one value at a time."),
        ("json.Reader.read", "method", "Return the very next value."),
        ("json.load", "function", "Load a whole file at once."),
    ]


def test_a_python_without_source_is_explained(tmp_path):
    with pytest.raises(annservice.NotFound, match=r"\.py files"):
        read_library(tmp_path)


def test_plain_questions_find_the_function_that_answers_them():
    expected = {
        "shuffle a list randomly": "random.Random.shuffle",
        "wrap a paragraph of text": "textwrap.wrap",
        "copying directory trees": "shutil.copytree",
        "open a url in the browser": "webbrowser.open",
        "create a temporary directory": "tempfile.TemporaryDirectory",
    }
    with annservice.connect(":memory:") as database:
        collection, vocabulary = store_docstrings(database, "docs", read_library())
        for text, name in expected.items():
            answer = collection.search(vocabulary.query(text), k=3)
            assert name in [hit.id for hit in answer.hits], text
            assert answer.promise.space == "projected"
        assert vocabulary.query("the zzyzx") is None


def test_the_command_searches_serves_and_leaves_nothing_behind(tmp_path, monkeypatch):
    scratch, output = tmp_path / "scratch", tmp_path / "output"
    scratch.mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    command = [sys.executable, "-m", "annservice", "demo", "--port", "0", "is this a leap year", "zzyzx"]
    with (
        output.open("w") as stdout,
        subprocess.Popen(command, cwd=scratch, stdout=stdout, stderr=subprocess.PIPE, text=True) as process,
    ):
        try:
            url = next(json.loads(line)["url"] for line in process.stderr if '"ready"' in line)
            with annservice.connect(url) as database:
                hits = database.collection("python-docs").search({"id": "json.dumps"}, k=3).hits
        finally:
            process.send_signal(signal.SIGINT)
        process.communicate()
    assert [hit.id for hit in hits[:2]] == ["json.dumps", "json.dump"]
    assert re.search(r'leap year"\ndistance .*\n0\.\d+ +calendar\.isleap ', output.read_text())
    assert '"zzyzx"\nNo docstring has any of these words.' in output.read_text()
    assert process.returncode == 0
    assert not list(scratch.rglob("*annservice-demo*"))


def test_a_collection_of_the_same_name_is_left_alone(tmp_path):
    with annservice.connect(tmp_path) as database:
        database.create_collection("python-docs", dim=2).upsert([1], [[1, 2]])
    command = [sys.executable, "-m", "annservice", "demo", "--no-serve", "--data", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert "annservice drop python-docs" in done.stderr
    with annservice.connect(tmp_path) as database:
        assert database.collection("python-docs").count() == 1
