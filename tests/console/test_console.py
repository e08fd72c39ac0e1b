import json
import math
import re

import httpx
import numpy as np
import pytest
from playwright.sync_api import expect

import annservice
from tests.servers import running_server

MARKUP = "<script>document.title = 'ran'</script><img src=x onerror=alert(1)>"
BIG = 2**53 + 1
OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"


@pytest.fixture
def database(server):
    with annservice.connect(server.url) as database:
        yield database
        for name in database.collections():
            database.drop_collection(name)


def ids(page):
    return page.locator("#points .id")


def search_vector(page, text):
    page.get_by_role("radio", name="Vector").check()
    page.get_by_label("Query vector").fill(text)
    page.keyboard.press("Enter")


def import_file(page, name, text):
    page.get_by_label("File", exact=True).set_input_files(
        {"name": name, "mimeType": "text/plain", "buffer": text.encode()}
    )
    page.get_by_role("button", name="Import", exact=True).click()


def test_a_file_is_imported_and_searched_and_its_markup_stays_text(page, server, database):
    page.goto(server.url)
    expect(page.get_by_role("heading", name="No collections yet")).to_be_visible()
    page.get_by_role("button", name="Import a file").click()
    expect(page.get_by_label("Format", exact=True)).to_contain_text("jsonl")
    rows = [
        {"id": "far", "vector": [3, 4], "title": "plain"},
        {"id": "<b>near</b>", "vector": [0, 1], "title": MARKUP},
    ]
    import_file(page, "my films.ndjson", "\n".join(map(json.dumps, rows)))
    expect(page.locator("#import-status")).to_contain_text("Imported 2 rows of 2 dimensions into my-films.")
    page.keyboard.press("Escape")

    search_vector(page, "[0, 0]")
    expect(page.locator("#points .distance")).to_have_text(["1", "5"])
    expect(ids(page)).to_have_text(["<b>near</b>", "far"])
    expect(page.locator("#points dd").first).to_have_text(MARKUP)
    expect(page.locator("main :is(script, img), #points b")).to_have_count(0)
    expect(page).to_have_title("my-films · annservice")


def test_a_failed_import_says_why_and_options_reach_the_server(page, server, database):
    text = "id,x,y\na,1,2\nb,nan,4\nc,5,6\n"
    page.goto(server.url)
    page.get_by_role("button", name="Import a file").click()
    expect(page.get_by_label("Format", exact=True)).to_contain_text("csv")
    import_file(page, "towns.csv", text)
    expect(page.locator("#import-error")).to_contain_text("Nothing was imported")
    assert database.collections() == []

    page.get_by_text("Columns and other options").click()
    page.get_by_label("Metric", exact=True).fill("cosine")
    page.get_by_label("skip_bad_rows").fill("true")
    import_file(page, "towns.csv", text)
    expect(page.locator("#import-status")).to_contain_text("into towns. Skipped 1 bad row.")
    assert database.collection("towns").info()["settings"]["metric"] == "cosine"


def test_large_integers_and_odd_ids_go_both_ways_exactly(page, server, database):
    stored = [BIG - 1, BIG, 2**63 - 1, "two\nlines"]
    payloads = [{"serial": BIG - 1}, {"serial": BIG}, {}, {}]
    database.create_collection("big", dim=1).upsert(stored, [[0], [10], [11], [30]], payloads)
    page.goto(server.url)
    page.get_by_role("button", name=f"Similar to {BIG}").click()
    expect(ids(page)).to_have_text([str(BIG), str(2**63 - 1), str(BIG - 1), "two\nlines"])
    expect(page.locator("#picture .dot")).to_have_count(4)

    page.get_by_role("button", name="Similar to two lines").click()
    expect(page.locator("#points .distance")).to_have_text(["0", "19", "20", "30"])

    page.get_by_label("Point id").fill(str(2**63 - 1))
    page.get_by_label("Filter").fill(f'{{"serial": {BIG}}}')
    page.keyboard.press("Enter")
    expect(ids(page)).to_have_text([str(BIG)])
    expect(page.locator("#points .distance")).to_have_text("1")
    expect(page.locator("#points dd")).to_have_text(str(BIG))


def test_the_funnel_picture_and_audit_show_what_the_server_said(page, server, database):
    projection = {"kind": "gaussian", "dim": 16}
    points = database.create_collection("points", dim=32, projection=projection, seed=0, audit_share=1)
    points.upsert(range(500), np.random.default_rng(0).normal(size=(500, 32)))
    page.goto(server.url)
    expect(page.locator("#audit")).to_contain_text("Nothing is audited yet")
    page.get_by_label("Point id").fill("7")
    page.get_by_label("Hits, k").fill("6")
    page.get_by_label("Error, ε").fill("0.2")
    page.get_by_label("Risk, δ").fill("0.001")
    with page.expect_response("**/search") as response:
        page.keyboard.press("Enter")
    answer = response.value.json()
    explain, distances = answer["explain"], [hit["distance"] for hit in answer["hits"]]

    expect(page.locator("#points-status")).to_contain_text(re.compile(r"99\.9%.* 20% .*projected space"))
    expect(page.locator("#funnel b")).to_have_text(
        ["500", str(explain["screened"]), str(explain["verified"]), "6"]
    )
    places = page.locator("#picture line").evaluate_all(
        "lines => lines.map(line => [line.x2.baseVal.value, line.y2.baseVal.value])"
    )
    radii = np.array([math.hypot(*place) for place in places])
    assert radii / radii[-1] == pytest.approx(np.array(distances) / distances[-1], abs=1e-5)
    expect(page.locator("#audit")).to_contain_text("k 6, ε 0.2, δ 0.001, proven · 1 audited")
    expect(page.locator("#audit b")).to_have_text(["100%", "0%"])


@pytest.mark.parametrize("metric", ["cosine", "dot", "hamming"])
def test_every_metric_is_pictured_within_the_frame(page, server, database, metric):
    database.create_collection("bits", 3, metric).upsert(
        range(4), [[1, 1, 1], [1, 1, 1], [1, 0, 0], [0, 1, 1]]
    )
    page.goto(server.url)
    search_vector(page, "array([1., 1., 1.], dtype=float32)")
    expect(page.locator("#picture .dot")).to_have_count(4)
    frame = page.locator("#picture svg").bounding_box()
    assert "NaN" not in page.locator("#picture").inner_html()
    for dot in page.locator("#picture .dot").all():
        box = dot.bounding_box()
        assert frame["x"] <= box["x"] <= frame["x"] + frame["width"] - box["width"]
        assert frame["y"] <= box["y"] <= frame["y"] + frame["height"] - box["height"]


@pytest.fixture
def notes(database):
    fields = {
        "text": {"type": "text", "language": "english"},
        "image": {"type": "dense", "dim": 1},
        "splade": {"type": "sparse"},
        "tokens": {"type": "multi", "dim": 1, "metric": "dot"},
    }
    notes = database.create_collection("notes", 2, fields=fields)
    payloads = [
        {"text": text, "by": by} for text, by in [("Tea", "ann"), ("A gate", MARKUP), ("Mend gates", "ann")]
    ]
    values = {
        "image": [[5], None, [1]],
        "splade": [None, {"indices": [7], "values": [2]}, None],
        "tokens": [[[1], [3]], None, None],
    }
    notes.upsert(list("abc"), [[0, 0], [0, 1], [0, 4]], payloads, fields=values)
    return notes


def test_each_type_of_field_is_listed_and_searched(page, server, notes):
    page.goto(server.url)
    expect(page.locator("#fields td:nth-child(3)")).to_have_text(["3", "3", "2", "1", "1"])
    expect(page.locator("#fields")).to_contain_text("text, from text, english")
    page.get_by_label("Field", exact=True).select_option("text")
    expect(page.get_by_label("Risk, δ")).to_be_hidden()
    page.get_by_label("Query words").fill("mending a gate")
    page.keyboard.press("Enter")
    expect(ids(page)).to_have_text(["b", "c"])
    expect(page.locator("#funnel")).to_contain_text("Scored")

    for field, text, figures in [
        ("splade", '{"indices": [7], "values": [3]}', ["6"]),
        ("tokens", "[[1], [2]]", ["9"]),
        ("image", "0", ["1", "5"]),
    ]:
        page.get_by_label("Field", exact=True).select_option(field)
        search_vector(page, text)
        expect(page.locator("#points .distance")).to_have_text(figures)
    expect(page.locator("#picture .dot")).to_have_count(2)
    notes.drop_field("image")
    expect(page.get_by_label("Field", exact=True)).to_have_value("vector")


def test_a_hybrid_query_is_weighted_fused_and_grouped(page, server, notes):
    page.set_viewport_size({"width": 340, "height": 700})
    page.goto(server.url)
    search_vector(page, "0, 0")
    page.get_by_role("button", name="Add a search").click()
    page.keyboard.type("mend\n")
    expect(page.locator("#points .distance")).to_have_text(["1", "1", "0.7500"])
    expect(page.locator("#funnel h2")).to_have_text(["Search 1, in vector", "Search 2, in text"])
    page.get_by_role("group", name="Search 2").get_by_label("Weight").fill("2")
    page.get_by_label("Fusion").select_option("rrf")
    page.get_by_label("Group by").fill("by")
    page.get_by_label("Group size").fill("2")
    page.keyboard.press("Enter")
    expect(ids(page)).to_have_text(["c", "a", "b"])
    expect(page.locator("#points .group")).to_have_text(["ann", MARKUP])
    expect(page.locator("#points-status")).to_contain_text("2 searches, fused by rrf")
    assert page.evaluate(OVERFLOW) == 0

    page.get_by_role("button", name="Remove").last.click()
    page.get_by_label("Group by").fill("")
    page.get_by_label("Diversity").fill("0.5")
    page.keyboard.press("Enter")
    expect(page.locator("#points-status")).to_contain_text("Chosen for diversity")


def test_a_table_of_texts_is_embedded_and_searched_by_a_sentence_under_a_filter(page, server, database):
    page.goto(server.url)
    page.get_by_role("button", name="Import a file").click()
    page.get_by_text("Columns and other options").click()
    page.get_by_label("embed", exact=True).fill("text")
    page.get_by_label("text_field", exact=True).fill("text")
    table = (
        "id,text,year\nsoup,Simmer the leek soup,2024\ngate,Mend the gate,2019\nwall,Repair the wall,2024\n"
    )
    import_file(page, "notes.csv", table)
    expect(page.locator("#import-status")).to_contain_text("Imported 3 rows into notes.")
    page.keyboard.press("Escape")
    expect(page.locator("#fields")).to_contain_text("dense, from text by all-MiniLM-L6-v2, dim 384")

    words = page.get_by_label("Query words")
    words.fill(json.dumps(database["notes"].get(["gate"])[0].vector))
    page.keyboard.press("Enter")
    expect(ids(page)).to_have_text(["gate", "wall", "soup"])
    words.fill("[tonight] cook a dinner")
    page.keyboard.press("Enter")
    expect(ids(page).first).to_have_text("soup")
    words.fill("repairing a broken wall")
    page.get_by_label("Filter").fill('{"year": {"$gte": 2020}}')
    page.get_by_role("button", name="Add a search").click()
    expect(words.last).to_have_value("repairing a broken wall")
    page.keyboard.press("Enter")
    expect(ids(page)).to_have_text(["wall", "soup"])
    expect(page.locator("#points .distance")).to_have_text(["2", "0"])
    expect(page.locator("#funnel .funnel").first).to_contain_text(re.compile(r"Points\s*3.*Matching\s*2"))


def test_an_address_follows_an_alias_to_collections_that_have_no_vector(page, server, database):
    database.create_collection("bare", fields={})
    database.create_collection("words", fields={"text": {"type": "text"}}).upsert(
        ["a"], None, [{"text": "tea"}]
    )
    database.set_alias("live", "words")
    page.goto(f"{server.url}/#live")
    expect(page.locator("#collections [aria-current] b")).to_have_text("words · live")
    page.get_by_role("button", name="Similar to a").click()
    expect(page.get_by_role("heading", name="1 nearest")).to_be_visible()
    database.set_alias("live", "bare")
    expect(page.get_by_role("heading", name="bare")).to_be_visible()
    expect(page.get_by_role("form", name="Search")).to_be_hidden()
    database.drop_alias("live")


def test_empty_and_error_states(page, server, database):
    plane = database.create_collection("plane", dim=2)
    page.goto(server.url)
    expect(page.locator("#points-status")).to_contain_text("This collection is empty")
    plane.upsert(range(12), np.eye(12, 2))
    page.get_by_role("button", name="Next page").click()
    expect(ids(page)).to_have_text(["10", "11"])

    error = page.locator("#search-error")
    for text, message in [("1 2 3", "3 values"), ("1, two", "“two”"), ("{", "not valid JSON")]:
        search_vector(page, text)
        expect(error).to_contain_text(message)
        expect(ids(page)).to_have_count(0)
    page.get_by_label("Filter").fill('{"year": 1999}')
    search_vector(page, "AACAPwAAAEA=")
    expect(page.get_by_role("heading", name="No hits")).to_be_visible()
    expect(page.get_by_text("No point has the key 'year'")).to_be_visible()
    expect(error).to_be_hidden()

    page.context.set_offline(True)
    expect(page.locator("#server-error")).to_contain_text("does not answer")
    page.context.set_offline(False)
    expect(page.locator("#server-error")).to_be_hidden()
    page.goto(f"{server.url}/#gone")
    expect(page.get_by_role("heading", name="There is no collection gone")).to_be_visible()


def test_a_key_is_asked_for_and_the_keyboard_is_enough(page):
    keys = {"ANNSERVICE_API_KEY": "full", "ANNSERVICE_READ_KEY": "read"}
    with running_server(None, env=keys) as server, annservice.connect(server.url, "full") as database:
        database.create_collection("line", dim=1).upsert(["a", "b"], [[0], [2]])
        page.goto(server.url)
        expect(page.get_by_label("Key", exact=True)).to_be_focused()
        page.keyboard.type("wrong\n")
        expect(page.locator("#key-error")).to_contain_text("does not accept")
        page.keyboard.type("read\n")

        similar = page.get_by_role("button", name="Similar to b")
        expect(similar).to_be_visible()
        for _ in range(20):
            page.keyboard.press("Tab")
            if similar.evaluate("button => button === document.activeElement"):
                break
        page.keyboard.press("Enter")
        expect(ids(page)).to_have_text(["b", "a"])
        expect(page.get_by_role("heading", name="2 nearest")).to_be_focused()

        page.get_by_role("button", name="Forget key").click()
        expect(page.get_by_role("heading", name="This server needs a key")).to_be_visible()


def test_both_pages_fit_a_phone_and_the_reference_has_every_route(page, server, database):
    database.create_collection("n" * 128, dim=1).upsert(["i" * 512], [[1]], [{"k" * 400: "v" * 4000}])
    page.set_viewport_size({"width": 340, "height": 700})
    page.goto(server.url)
    search_vector(page, "1")
    expect(page.locator("#funnel")).to_be_visible()
    page.get_by_text("Whole payload").click()
    expect(page.locator("#points pre")).to_contain_text("v" * 4000)
    assert page.evaluate(OVERFLOW) == 0

    page.get_by_role("link", name="API").click()
    paths = httpx.get(f"{server.url}/openapi.json").json()["paths"]
    routes = [f"{method.upper()}{path}" for path, methods in paths.items() for method in methods]
    expect(page.locator(".route")).to_have_count(len(routes))
    assert sorted(page.locator(".route").all_text_contents()) == sorted(routes)
    expect(page.locator("#search")).to_contain_text("integer (≥ 1, ≤ 16384) · default 10")
    assert not re.search(r"undefined|\[object", page.locator("main").text_content())
    assert page.evaluate(OVERFLOW) == 0


def test_a_phone_shows_at_once_what_damage_and_an_alarm_mean(page, server, database):
    for name in "first-collection", "second-collection", "third-collection", "worn":
        database.create_collection(name, dim=1)
    listing = httpx.get(f"{server.url}/v1/collections").json()
    detail = "It cannot be read. Run `annservice check` to see what can be done."
    listing["collections"][0] = {"name": "first-collection", "error": {"code": "corrupt", "detail": detail}}
    listing["collections"][1] = {
        "name": "second",
        "error": {"code": "disk_full", "detail": "Free some space."},
    }
    listing["collections"][-1]["audit"]["alarm"] = True
    page.route("**/v1/collections", lambda route: route.fulfill(json=listing))
    page.set_viewport_size({"width": 340, "height": 700})
    page.goto(f"{server.url}/#worn")
    expect(page.get_by_text("Answers are proven, and slower, until")).to_be_in_viewport()
    expect(page.locator("#collections [aria-current]")).to_be_in_viewport(ratio=0.99)
    page.get_by_role("link", name="first-collection").click()
    expect(page.locator("#notice code")).to_have_text(f"annservice check --url {server.url}")
    expect(page.locator("#collections .bad")).to_have_text(["damaged", "unavailable", "promise broken"])
