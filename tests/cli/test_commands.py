"""The commands, run through `main` as a shell would."""

import io
import json
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import typer

import annservice
from annservice import cli
from annservice.core.segments.storage import FileStorage
from annservice.store import LocalDatabase
from tests.servers import running_server

TOWNS = "id,x,y,town\n007,0.5,1.5,Zürich\n8,2.5,0.5,Rome\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in "DATA", "URL", "API_KEY", "READ_KEY":
        monkeypatch.delenv(f"ANNSERVICE_{name}", raising=False)
    Path("towns.csv").write_text(TOWNS, "utf-8")

    def run(line, status=0, stdin=""):
        monkeypatch.setattr(sys, "argv", ["annservice", *line.split()])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        with pytest.raises(SystemExit) as exit:
            cli.main()
        printed = capsys.readouterr()
        assert exit.value.code == status, printed
        return printed

    return run


def tour(run, place):
    built = run(f"build towns towns.csv {place}")
    assert "id:      'id'" in built.err and "has 2 points" in built.out
    assert run(f"search towns - -k 1 {place}", stdin="[2.5, 1.5]").out.split()[5:] == [
        *"0181",
        '{"town":"Rome"}',
    ]
    lines = run(f'search towns towns.csv --json --filter {{"town":"Zürich"}} {place}').out.splitlines()
    assert [[hit["id"] for hit in json.loads(line)["hits"]] for line in lines] == [["007"], ["007"]]
    assert json.loads(run(f"audit towns towns.csv --json {place}").out)["recall"] == 1
    assert run(f"list {place}").out.splitlines()[1].split()[:4] == ["towns", "2", "2", "l2"]
    assert re.search(r"^count +2$", run(f"info towns {place}").out, re.M)
    assert run(f"check {place}").out.split()[-2:] == ["towns", "ok"]
    assert "leaves out the ids" in run(f"export towns towns.npy {place}").err
    run(f"backup copy {place}")
    run(f"drop towns {place}")
    assert "no collection 'towns'" in run(f"info towns {place}", status=1).err
    run("build again - --data copy", stdin=run("export towns - --data copy").out)
    assert json.loads(run("info again --json --data copy").out)["count"] == 2


def test_every_command_on_a_folder(run):
    tour(run, "")


def test_every_command_on_a_server(run):
    key = "a-key-that-is-long-enough"
    with running_server(None, env={"ANNSERVICE_API_KEY": key}) as server:
        run(f"list --url {server.url}", status=1)
        tour(run, f"--url {server.url} --api-key {key}")


def test_a_benchmark_file_gives_its_queries_and_their_recall(run):
    with h5py.File("a.hdf5", "w") as file:
        # The second query's listed neighbours are wrong in one place of two.
        file.update(train=np.eye(4), test=[[2, 1, 0, 0], [0, 0, 1, 2]], neighbors=[[0, 1], [3, 0]])
        file.attrs["distance"] = "angular"
    run("build a a.hdf5")
    assert run("search a a.hdf5 -k 2").out.endswith("Recall@2 is 0.7500 over 2 queries.\n")
    assert "Recall@2 is 1.0000 over 1 query." in run("search a a.hdf5 -k 2 --limit 1 --json").err
    assert "no recall at k=3" in run("search a a.hdf5 -k 3").err
    assert json.loads(run("info a --json").out)["settings"]["metric"] == "cosine"


def test_a_grouped_search_shows_groups_in_place_of_ranks(run):
    Path("shelves.csv").write_text("id,x,shelf\n1,0.5,top\n2,1.5,top\n3,2.5,low\n")
    run("build a shelves.csv --vector-column x")
    printed = run("search a shelves.csv --vector-column x --limit 1 --group-by shelf")
    assert [line.split()[1:3] for line in printed.out.splitlines()] == [
        ["group", "id"],
        ["top", "1"],
        ["low", "3"],
    ]


def test_offset_counts_ranks_on_and_a_radius_tells_of_more(run):
    Path("line.csv").write_text("id,x,y\na,0.5,0.5\nb,1.5,0.5\nc,2.5,0.5\n")
    run('build a line.csv --metadata {"v":1}')
    assert json.loads(run("info a --json").out)["metadata"] == {"v": 1}
    printed = run("search a line.csv --limit 1 -k 1 --offset 1 --radius 2")
    assert printed.out.splitlines()[-1].split() == ["a", "2", "b", "1"]
    assert "More points lie within the radius for 1 query" in printed.err
    assert "More" not in run("search a line.csv --radius 2").err


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("build a missing.csv", 1),
        ("build a .", 1),
        ("list --data nowhere", 1),
        ("build a towns.csv --data towns.csv", 1),
        ("build a", 2),
        ("build a/b towns.csv", 2),
        ("build a towns.csv --metric taxi", 2),
        ("build a towns.csv --projection fjlt", 2),
        ("build a towns.csv --encoding zlib", 2),
        ("build a towns.csv --metadata [1]", 2),
        ("search a towns.csv -k 0", 2),
        ("search a towns.csv --filter {", 2),
        ("export a a.doc", 2),
        ("list --data a --url http://127.0.0.1:1", 2),
    ],
)
def test_mistakes_get_a_message_and_a_status(run, line, status):
    printed = run(line, status)
    assert not printed.out and "Error" in printed.err
    assert not Path("nowhere").exists()


def test_users_text_cannot_steer_the_terminal(run):
    content = 'id,x,y,\x1b[2J\n"\x1b[31m[red]\u202e",0.5,1.5,\x9b1m\nb,0.5,\x1b[1m,c\n'
    built = run("build a - --skip-bad-rows", stdin=content)
    assert "Skipped Standard input, row 3, column 'y'" in built.err
    table, document = (run(f"search a towns.csv {flag}").out for flag in ("", "--json"))
    assert r"\u001b[31m[red]\u202e" in table
    assert json.loads(document.splitlines()[0])["hits"][0]["payload"] == {"\x1b[2J": "\x9b1m"}
    assert not set(built.err + table + document) & set("\x1b\x9b\u202e")


def test_commands_that_only_read_work_beside_a_writer(run):
    run("build towns towns.csv")
    with LocalDatabase(Path("annservice-data"), lambda *given: FileStorage(*given)) as db:
        db.collection("towns").upsert(["new"], [[9, 9]])
        for command in ("list", "info towns", "audit towns towns.csv", "check", "backup copy"):
            run(command)
        for command in ("search towns towns.csv", "export towns -", "export towns - --data copy"):
            assert "new" in run(command).out
        for command in ("drop towns", "check --repair", "audit towns towns.csv --recalibrate"):
            assert "in use" in run(command, status=1).err


def test_check_names_damage_and_fails(run):
    run("build towns towns.csv")
    for path in Path("annservice-data").rglob("*"):
        if path.is_file() and path.stat().st_size > 100:
            path.write_bytes(b"?" * 200)
    assert "damaged" in run("check", status=1).out
    assert "damaged" in run("list").out


def test_help_loads_neither_the_compiler_nor_the_server():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "annservice", "--help"], capture_output=True
    )
    loaded = set(re.findall(r"\| +([\w.]+)$", ran.stderr.decode(), re.M))
    assert ran.returncode == 0 and "typer" in loaded
    assert not loaded & {"numba", "fastapi", "httpx", "pyarrow", "h5py", "scipy"}


def test_the_reference_lists_every_command_with_exactly_its_flags():
    page = (Path(__file__).parents[2] / "docs/command-line.md").read_text("utf-8")
    sections = dict(re.findall(r"^#+ ([^\n]+)\n(.*?)(?=^#+ |\Z)", page, re.M | re.S))

    def listed(title):
        """A section's own table, and those of the groups that it says it takes."""
        cells = " ".join(re.findall(r"^\| (`-.*?) \|", sections[title], re.M))
        groups = re.findall(r"\[(\w+ flags)\]", sections[title])
        return set(re.findall(r"`(--?[\w-]+)", cells)).union(
            *(listed(group.capitalize()) for group in groups)
        )

    for name, command in typer.main.get_command(cli.app).commands.items():
        flags = {
            flag
            for option in command.params
            for flag in option.opts + option.secondary_opts
            if flag[0] == "-"
        }
        assert listed(name) == flags, name


def test_inferred_ids_that_repeat_after_the_sample_get_the_flag_that_keeps_all_rows(run):
    Path("chunks.csv").write_text("doc_id,x,y\n" + "".join(f"{n % 1001},0.5,{n}.5\n" for n in range(1003)))
    built = run("build a chunks.csv")
    assert "2 replaced" in built.out and "--id-column none" in built.err
    assert "has 1,003 points" in run("build b chunks.csv --id-column none").out
    assert "--id-column none" not in run("build c towns.csv towns.csv").err


NOTES = [
    {
        "id": "gate",
        "title": "Gates",
        "body": "Mend the hinge",
        "img": [1, 0],
        "sp": {"7": 2},
        "tok": [[1, 0], [1, 1]],
    },
    {
        "id": 7,
        "title": "Fence",
        "body": "Paint a fence by the gate",
        "img": [0, 1],
        "sp": {"9": 1},
        "tok": [[0, 1]],
    },
]


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_collection_of_fields_alone(run, keyless, is_remote):
    place = f"--url {keyless.url}" if is_remote else "--data data"
    Path("notes.jsonl").write_text("\n".join(map(json.dumps, NOTES)))
    fields = "--text-field title --text-field body --language english --field img --field sp --field tok"
    assert "field:   tok, multi of 2 dimensions" in run(f"build chores notes.jsonl {fields} {place}").err

    def found(arguments, stdin=""):
        lines = run(f"search chores {arguments} --json {place}", stdin=stdin).out.splitlines()
        return [[hit["id"] for hit in json.loads(line)["hits"]] for line in lines]

    assert sorted(found("--text gate")[0], key=str) == [7, "gate"]
    assert found("--text gate --field body") == found('--text gate --filter {"title":"Fence"}') == [[7]]
    assert run(f"search chores --text hinges {place}").out.split()[:6] == [
        "rank",
        "id",
        "score",
        "payload",
        "1",
        "gate",
    ]
    for field in "img", "sp", "tok", "body":
        assert found(f"notes.jsonl -k 1 --field {field}") == [["gate"], [7]]
    assert found("- --field body", "paint, please\nhinges\n") == [[7], ["gate"]]
    assert found("- --field body", "query\nhinges\n") == [["gate"]]
    assert (
        found("- --field sp", '{"indices": [9], "values": [1]}') == found("- --field sp", '{"9": 1}') == [[7]]
    )
    assert json.loads(run(f"audit chores notes.jsonl --field img --json {place}").out)["recall"] == 1
    assert "--field with one of: img" in run(f"search chores notes.jsonl {place}", status=1).err
    assert "one of: title, body" in run(f"search chores --text a --field img {place}", status=1).err
    run(f"search chores {place}", status=2)

    with annservice.connect(keyless.url if is_remote else "data") as db:
        db.set_alias("todo", "chores")
        assert re.search(r"^chores +2 +- .* img, sp, tok, title, body +todo$", run(f"list {place}").out, re.M)
        shown = dict(line.split(None, 1) for line in run(f"info todo {place}").out.splitlines())
        assert (shown["collection"], shown["fields.tok.type"], shown["fields.sp.count"]) == (
            "chores",
            "multi",
            "2",
        )
        db.drop_alias("todo")
    got = run(f"get chores 7 shed --json {place}", status=1)
    assert [json.loads(line) and json.loads(line)["fields"]["img"] for line in got.out.splitlines()] == [
        [0, 1],
        None,
    ]
    assert "no point 'shed'" in got.err and '"title":"Gates"' in run(f"get chores gate {place}").out
    assert "field 'img'" in run(f"export chores a.csv {place}").err
    assert "Write Parquet" in run(f"export chores a.npy {place}", status=1).err
    run(f"drop chores {place}")
