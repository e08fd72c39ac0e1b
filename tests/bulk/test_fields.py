"""Further fields, from files into collections and out again, embedded and on a server."""

import io
import json

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import annservice
from annservice import Conflict, InvalidInput
from annservice.formats import Metadata
from annservice.formats.readers import frames
from annservice.model.records import Batch
from tests.bulk.test_ways_in import finished
from tests.formats.reading import saved

SPARSE = {"indices": [7, 2**32 - 1], "values": [0.5, -2.0]}
RECORDS = [
    {
        "id": "a",
        "emb": [0.5, 1],
        "img": [1, 0, 0.5],
        "sp": SPARSE,
        "tok": [[1, 0], [0, 2]],
        "body": "Mend gates",
    },
    {"id": "b", "emb": None, "img": None, "sp": None, "tok": None, "body": "Paint, then rest"},
]
FLAGS = {"field": ["image=img", "sp", "tokens=tok"], "text_field": "body"}
POINTS = [
    ("a", [0.5, 1], {"body": "Mend gates"}, {"image": [1, 0, 0.5], "sp": SPARSE, "tokens": [[1, 0], [0, 2]]}),
    ("b", None, {"body": "Paint, then rest"}, {}),
]


@pytest.fixture(scope="module")
def places(keyless):
    with annservice.connect(":memory:") as local, annservice.connect(keyless.url) as remote:
        yield {"local": local, "remote": remote}


@pytest.fixture(params=["local", "remote"])
def db(request, places):
    yield (database := places[request.param])
    if "filled" in database.collections():
        database.drop_collection("filled")


@pytest.fixture
def local():
    with annservice.connect(":memory:") as database:
        yield database


def points(collection):
    found = collection.scroll().points
    return [(point.id, point.vector, point.payload, point.fields or {}) for point in found]


def build(db, content, **options):
    content = content if isinstance(content, bytes) else content.encode()
    report = annservice.build(db, "filled", io.BytesIO(content), **options)
    return points(db.collection("filled")), report


def as_jsonl(records):
    return "\n".join(map(json.dumps, records)).encode()


def as_parquet(records):
    pq.write_table(pa.Table.from_pylist(records), stream := io.BytesIO())
    return stream.getvalue()


def as_csv(records):
    rows = [records[0], *(record.values() for record in records)]
    return "\n".join(",".join(f'"{cell or ""}"' for cell in row) for row in rows).encode()


@pytest.mark.parametrize("write", [as_jsonl, as_parquet, as_csv])
def test_columns_tell_their_types_and_sizes(db, write):
    found, report = build(db, write(RECORDS), **FLAGS)
    assert found == POINTS
    assert "missing in 1 of its rows" in report["files"][0]["notes"][0]
    assert db.collection("filled").search("gates", field="body").hits[0].id == "a"
    # Now the collection tells them, where the file could not.
    assert build(db, write(RECORDS[1:]), **FLAGS)[0] == POINTS


@pytest.mark.parametrize("field", [FLAGS["field"], {"image": "img", "sp": "sp", "tokens": "tok"}])
def test_an_upload_takes_the_same_options(places, field):
    db = places["remote"]
    finished(db, db.upload("uploaded", [as_parquet(RECORDS)], "auto", **FLAGS | {"field": field}))
    assert points(db.collection("uploaded")) == POINTS
    db.drop_collection("uploaded")


TEXTS = {
    "alone": (
        "body\nMend a gate, then rest\n# Chores\n1984\n",
        ["Mend a gate, then rest", "# Chores", "1984"],
    ),
    "numbers": ("id,body\n1,1984\n2,2001\n", ["1984", "2001"]),
    "title": ("My chores\nID; Body ;price\n1;a, b, c;2,5\n2;d, e, f;3,5\n", ["a, b, c", "d, e, f"]),
    "hash": ("body\troom\n# Chores\tshed\nRest\tyard\n", ["# Chores", "Rest"]),
    "list": ('{"body": ["a", "b"], "done": true, "old": false}', [["a", "b"]]),
}


@pytest.mark.parametrize(("content", "texts"), TEXTS.values(), ids=TEXTS)
def test_a_table_needs_no_vectors_beside_a_text(local, content, texts):
    found, _ = build(local, content, text_field="body", language="english")
    info = local.collection("filled").info()
    assert info["settings"]["dim"] is None and info["fields"]["body"]["count"] == len(texts)
    definition = info["settings"]["fields"]["body"]
    assert [payload[definition["source"]] for _, _, payload, _ in found] == texts
    assert definition["language"] == "english"


def test_a_text_may_be_in_the_second_file(db, tmp_path):
    np.save(path := tmp_path / "v.npy", np.eye(2))
    labels = saved(tmp_path, "labels.csv", "id,Body Text\na,Mend\nb,Paint\n")
    annservice.build(db, "filled", path, payloads=labels, text_field="words=body text")
    assert db.collection("filled").search("paint", field="words").hits[0].id == "b"


def test_nested_values_and_columns_of_numbers_leave_the_payload(db):
    record = {"id": 1, "x": 3, "y": 4, "vectors": {"a": [1, 2], "b": {"7": 0.5}, "model": "e5"}}
    found, _ = build(db, as_jsonl([record]), field="a=vectors.a,b=vectors.b,place=x,y", metric="dot")
    values = {"a": [1, 2], "b": {"indices": [7], "values": [0.5]}, "place": [3, 4]}
    assert found == [(1, None, {"vectors": {"model": "e5"}}, values)]
    assert db.collection("filled").info()["settings"]["fields"]["place"]["metric"] == "dot"


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        ({"t": "a", "price": 1.5, "stars": 4.5}, {"text_field": "t"}, "price,stars or --vector-column none"),
        ({"t": "a", "tags": [1, 2]}, {"text_field": "t"}, "tags or --vector-column none"),
        ({"t": "a"}, {"text_field": "u"}, "no column 'u' for --text-field"),
        ({"t": 5}, {"text_field": "t"}, "No row has text at 't'"),
        ({"t": "a", "vector": None}, {"text_field": "t"}, "It is empty. Check --vector-column"),
        ({"t": "a"}, {}, "--text-field"),
        ({"t": "some words"}, {"field": "t"}, "For words, pass --text-field"),
        ({"t": None}, {"field": "t"}, "create the collection first"),
        ({"id": 1, "t": [[1, 2]]}, {"field": "t"}, "--field t:multi=t or --field t:dense=t"),
        ({"id": 1, "t": [[7, 0.5], [9, 0.25]]}, {"field": "t"}, "--field t:multi=t or --field t:sparse=t"),
        ({"t": [1, 2]}, {"field": "u"}, "no column 'u' for --field"),
        ({"t": [1, 2]}, {"field": "vector=t"}, "--vector-column"),
        ({"t": [1, 2]}, {"field": "t", "text_field": "t"}, "named twice"),
        ({"a b": "c"}, {"text_field": "a b"}, "NAME=COLUMN"),
    ],
)
def test_a_doubt_stores_nothing_and_names_the_flag(local, record, options, message):
    with pytest.raises(InvalidInput, match=message):
        build(local, as_jsonl([record]), **options)
    assert local.collections() == []


@pytest.mark.parametrize(
    "bad",
    [
        {"img": [1, 2]},
        {"img": [1, 2, 1e30]},
        {"sp": {"indices": [1, 1], "values": [1, 2]}},
        {"sp": {"indices": [-1], "values": [1]}},
        {"tok": [[1, 2], [3]]},
        {"tok": [[0, 0]]},
    ],
)
def test_a_bad_value_makes_a_bad_row(local, bad):
    content = as_jsonl([RECORDS[0], RECORDS[0], RECORDS[0] | bad | {"id": "c"}, RECORDS[1]])
    with pytest.raises(InvalidInput, match=f"row 3, column '{next(iter(bad))}'.*--skip-bad-rows"):
        build(local, content, **FLAGS)
    assert build(local, content, **FLAGS, skip_bad_rows=True)[0] == POINTS


def test_a_file_must_fit_the_collection_that_exists(db):
    build(db, as_jsonl(RECORDS), **FLAGS)
    with pytest.raises(Conflict, match="has no field 'other'"):
        build(db, as_jsonl(RECORDS), field="other=img")
    with pytest.raises(Conflict, match="source='body'"):
        build(db, '{"emb": [1, 2], "t": "a"}', text_field="body=t")
    with pytest.raises(InvalidInput, match="with none for points without a vector"):
        build(db, "id,body\na,Rest\n")
    with pytest.raises(InvalidInput, match="has no column of vectors"):
        build(db, '{"id": "a", "image": [0.5, 1.5]}')
    assert points(db.collection("filled")) == POINTS
    assert build(db, "id,body\na,Rest\n", vector_column="none")[0][0] == ("a", None, {"body": "Rest"}, {})


DEFINITIONS = {
    "id": {"type": "dense", "dim": 2, "metric": "dot", "eps": 0.25},
    "a.b": {"type": "dense", "dim": 3, "metric": "hamming"},
    "small": {"type": "dense", "dim": 4, "projection": {"kind": "gaussian", "dim": 2}},
    "sparse": {"type": "sparse", "idf": True},
    "payload": {"type": "multi", "dim": 2, "metric": "dot"},
    "words": {"type": "text", "source": "t", "language": "german"},
}
NUMBERS = st.floats(-1024, 1024, width=32)
PAIRS = st.lists(NUMBERS, min_size=2, max_size=2)
VALUES = {
    "vector": PAIRS,
    "id": PAIRS,
    "a.b": st.lists(st.integers(0, 1), min_size=3, max_size=3),
    "small": st.lists(NUMBERS, min_size=4, max_size=4),
    "sparse": st.dictionaries(st.integers(0, 2**32 - 1), NUMBERS, max_size=3).map(
        lambda entries: {"indices": list(entries), "values": list(entries.values())}
    ),
    "payload": st.lists(PAIRS, min_size=1, max_size=3),
    "words": st.text(max_size=8),
}


@pytest.mark.parametrize("suffix", ["parquet", "jsonl"])
@pytest.mark.parametrize("place", ["local", "remote"])
@settings(max_examples=6)
@given(
    names=st.sets(st.sampled_from(list(VALUES))),
    rows=st.dictionaries(
        st.integers(0, 9) | st.sampled_from("abc"), st.fixed_dictionaries({}, optional=VALUES), max_size=5
    ),
)
@example(names=set(VALUES), rows={})
@example(names=set(VALUES), rows={1: {}})
@example(names=set(), rows={1: {"words": "a"}})
@example(names=set(VALUES), rows={1: {"small": [1, 2, 3, 4], "vector": [1, 2], "a.b": [1, 0, 1]}, "a": {}})
def test_an_export_builds_the_same_collection(places, tmp_path_factory, place, suffix, names, rows):
    db, path = places[place], tmp_path_factory.getbasetemp() / f"fields.{suffix}"
    fields = {name: DEFINITIONS[name] for name in sorted(names - {"vector"})}
    first = db.create_collection("exported", 2 if "vector" in names else None, fields=fields)
    try:
        columns = {name: [row.get(name) for row in rows.values()] for name in names - {"words"}}
        payloads = [{"t": row["words"]} if "words" in row else None for row in rows.values()]
        first.upsert(list(rows), columns.pop("vector", None), payloads, fields=columns)
        assert annservice.export(first, path) == len(rows)
        annservice.build(db, "restored", path)
        annservice.build(db, "exported", path)
        second = db.collection("restored")
        assert points(second) == points(first)
        assert second.info()["settings"] == first.info()["settings"]
        for name, field in first.info()["fields"].items():
            again = second.info()["fields"][name]
            assert (again["count"], again.get("projection_id")) == (
                field["count"],
                field.get("projection_id"),
            )
    finally:
        for name in {"exported", "restored"} & set(db.collections()):
            db.drop_collection(name)


SETTINGS = {"dtype": "float16", "ladder": False, "on_disk": True, "eps": 0.25, "metadata": {"model": "e5"}}


@pytest.mark.parametrize("suffix", ["parquet", "jsonl"])
@pytest.mark.parametrize("options", [{}, FLAGS, FLAGS | {"vector_column": "none"}])
def test_an_export_keeps_the_settings_and_flags_override_them(local, db, tmp_path, suffix, options):
    build(local, as_jsonl(RECORDS[:1]), **{"vector_column": "emb"} | options, **SETTINGS)
    annservice.export(local["filled"], path := tmp_path / f"a.{suffix}")
    annservice.build(db, "filled", path)
    found, expected = db["filled"].info(), local["filled"].info()
    assert (found["settings"], found["metadata"]) == (expected["settings"], {"model": "e5"})
    db.drop_collection("filled")
    annservice.build(db, "filled", path, on_disk=False)
    found = db["filled"].info()["settings"]
    for dense in [found] * bool(found["dim"]) + ([found["fields"]["image"]] if options else []):
        assert (dense["on_disk"], dense["audit_share"], dense["dtype"]) == (False, 0.01, "float16")


def test_a_setting_that_no_field_takes_is_refused(local):
    with pytest.raises(InvalidInput, match="no vectors that --metric could apply to"):
        build(local, "body\nRest\n", text_field="body", metric="cosine")


def test_the_parts_of_an_export_fill_the_fields_or_are_refused(db, tmp_path):
    build(db, as_jsonl(RECORDS[::-1]), **FLAGS)
    annservice.export(db["filled"], path := tmp_path / "a.jsonl")
    first, second = path.read_text().splitlines(keepends=True)
    assert build(db, second)[0] == POINTS
    assert build(db, first + second + first + second)[0] == POINTS
    db.drop_collection("filled")
    annservice.build(db, "filled", [io.BytesIO(line.encode()) for line in (first, second)])
    assert points(db["filled"]) == POINTS
    for content in second + first, first + first.replace('"l2"', '"dot"'):
        with pytest.raises(InvalidInput, match="begins an export in row 2"):
            build(db, content)


@pytest.mark.parametrize(
    "bad", [{"emb": [1e6, 1]}, {"img": [1e6, 1, 1]}, {"tok": [[1e6, 1]]}, {"emb": [1e-9, 0]}]
)
def test_a_value_that_does_not_fit_float16_makes_a_bad_row(local, bad):
    content = as_jsonl([RECORDS[0], RECORDS[0] | bad | {"id": "c"}, RECORDS[1]])
    for settings_given in {"dtype": "float16", "metric": "cosine"}, {}:
        found, report = build(local, content, **FLAGS, **settings_given, skip_bad_rows=True)
        assert found == POINTS and f"row 2, column '{next(iter(bad))}'" in report["bad_rows"][0]


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1)])
def test_tensors_with_two_axes_fill_a_multi_field_unless_told_otherwise(local, order):
    tensors = np.arange(1, 13, dtype=np.float32).reshape(2, 2, 3).transpose(order)
    column = pa.FixedShapeTensorArray.from_numpy_ndarray(tensors)
    pq.write_table(pa.table({"vector": column, "t": column, "flat": column}), stream := io.BytesIO())
    found, _ = build(local, stream.getvalue(), field=["t", "flat:dense"])
    flat = [1, 2, 3, 4, 5, 6]
    assert found[0] == (0, flat, {}, {"t": tensors[0].tolist(), "flat": flat})


def test_a_title_that_is_a_number_is_found_by_its_words(local):
    (workbook := openpyxl.Workbook()).active.append(["id", "title"])
    workbook.active.append([1, 1984])
    workbook.save(stream := io.BytesIO())
    build(local, stream.getvalue(), text_field="title")
    build(local, "id,title\n2,2001\n")
    assert [hit.id for hit in local["filled"].search("1984 2001", field="title").hits] == [1, 2]
    (note,) = build(local, "id,Title\n3,Emma\n")[1]["files"][0]["notes"]
    assert "no column 'title'" in note


def test_a_format_of_vectors_leaves_out_the_points_that_have_none(db, tmp_path):
    build(db, as_jsonl(RECORDS), **FLAGS)
    assert annservice.export(db.collection("filled"), tmp_path / "a.npy") == 1
    assert np.load(tmp_path / "a.npy").tolist() == [[0.5, 1]]
    assert annservice.export(db.collection("filled"), tmp_path / "a.csv") == 2


@pytest.mark.parametrize(
    ("sizes", "message"),
    [({"m": [3]}, "3 values for vectors of 2"), ({"m": 2}, "a list"), ({"x": [2]}, "define")],
)
def test_frames_whose_sizes_are_wrong_are_refused(local, sizes, message):
    batch = Batch([None], [1], fields={"m": [np.ones((2, 2))]})
    sound = b"".join(frames.encode([batch], Metadata(2, fields={"m": {"type": "multi", "dim": 2}}), False))
    with pytest.raises(InvalidInput, match=message):
        build(local, sound.replace(b'"m":[4]', json.dumps(sizes)[1:-1].encode()), format="frames")
    assert build(local, sound, format="frames")[0] == [(1, None, {}, {"m": [[1, 1], [1, 1]]})]


def test_the_frames_of_the_first_release_are_read(local):
    opening = b'{"annservice":{"version":1,"dim":1,"metric":"l2","projection":null},"sparse":false}\n'
    frame = b'{"rows":1,"ids":["a"],"payloads":null,"skipped":0,"dtype":"float32"}\n\0\0\0?'
    assert build(local, opening + frame + b'{"rows":0}\n', format="frames")[0] == [("a", [0.5], {}, {})]
