"""The released routes and metrics are there, and the released client's requests get the released answers."""

import base64
import time

from tests.released import surface
from tests.released.recorded import differences, load, lost_facts
from tests.server.keys import bearer


def test_the_openapi_document_has_all_that_it_had(http):
    released = load("openapi")
    # A collection with further fields may do without these. The recorded requests show that no other may.
    for body, field in ("CreateCollection", "dim"), ("NewPoint", "vector"):
        released[body] = ["needs []"]
        released[f"{body}.{field}"].remove("required")
    assert not lost_facts(released, surface.openapi(http))


def test_metrics_keep_their_names_types_and_labels(http):
    assert not lost_facts(load("metrics"), surface.metrics(http))


def replayed(http, line, body):
    method, target, *wrong_key = line.split()
    headers = {"Content-Type": "application/octet-stream" if "/imports" in target else "application/json"}
    content = base64.b64decode(body["base64"]) if isinstance(body, dict) else body.encode()
    if "/imports" in target:
        content = iter([content])  # The client streams an upload, with no length.
    response = http.request(
        method, target, content=content, headers=headers | (bearer("wrong") if wrong_key else {})
    )
    media = response.headers.get("Content-Type")
    answer = response.json() if "json" in (media or "") else media
    while response.status_code == 202 and answer["state"] == "running":
        time.sleep(0.005)
        escaped = "".join(f"%{byte:02X}" for byte in answer["id"].encode())
        answer = http.get(f"/v1/jobs/{escaped}").json()
    return {"status": response.status_code, "answer": answer}


def test_recorded_requests_get_the_recorded_answers(http):
    wrong = [
        f"{line} {body}: {difference}"
        for line, body, status, answer in load("exchanges")
        for difference in differences({"status": status, "answer": answer}, replayed(http, line, body))
    ]
    assert not wrong, "\n".join(wrong)
