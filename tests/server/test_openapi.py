import subprocess
import sys

import pytest

from tests.packaging.dockerfile import ROOT
from tests.server.keys import FULL_KEY

# A schema cannot say that a vector needs `dim` values, so a request that fits it may still be refused.
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance,"
    "response_schema_conformance,negative_data_rejection,unsupported_method"
)


@pytest.fixture(scope="module")
def description(http):
    return http.get("/openapi.json").json()


def operations(description):
    for path, methods in description["paths"].items():
        for method, operation in methods.items():
            yield method.upper(), path, operation


def example(description, content):
    (media,) = content.values()
    if "example" in media:
        return media["example"]
    return description["components"]["schemas"][media["schema"]["$ref"].rpartition("/")[2]]["examples"][0]


def test_every_route_is_documented_and_has_examples_that_work(http, description):
    page = (ROOT / "docs/rest.md").read_text()
    for method, path, operation in operations(description):
        assert f"`{method} {path.replace('/v1/collections/{name}/', '…/')}`" in page
        for status, response in operation["responses"].items():
            assert status == "204" or example(description, response["content"]), path
        if path.startswith("/v1/jobs"):
            continue
        http.put("/v1/collections/films", json={"dim": 3, "metric": "cosine"})
        http.post("/v1/collections/films/points", json={"points": [{"id": 1, "vector": [1, 1, 1]}]})
        if (method, path) == ("DELETE", "/v1/collections/{name}/fields/{field}"):
            http.put("/v1/collections/films/fields/title", json={"type": "text"})
        if (method, path) == ("PUT", "/v1/collections/{name}"):
            http.delete("/v1/collections/films")
        body = (
            example(description, operation["requestBody"]["content"]) if "requestBody" in operation else None
        )
        query = {
            item["name"]: item["example"] for item in operation.get("parameters", []) if "example" in item
        }
        sent = {"content" if isinstance(body, str) else "json": body}
        response = http.request(
            method, path.format(name="films", field="title", id=1, alias="live"), params=query, **sent
        )
        assert response.is_success, (path, response.text)


def test_schemathesis_finds_no_failure_and_no_mismatch(http, keyed, films, tmp_path):
    # Random names would only ever find 404s. The collection that the others get must not be dropped.
    name = films.rpartition("/")[2]
    (tmp_path / "schemathesis.toml").write_text(
        f"""
        [[operations]]
        include-operation-id = "drop_collection"
        parameters = {{ "path.name" = "doomed" }}
        [[operations]]
        include-path-regex = "alias}}"
        parameters = {{ "path.alias" = "fuzzed" }}
        [[operations]]
        include-path-regex = "name"
        exclude-method = ["PUT", "DELETE"]
        parameters = {{ "path.name" = "{name}" }}
        """
    )
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{keyed.url}/openapi.json"]
    command += ["--header", f"Authorization: Bearer {FULL_KEY}", "--checks", CHECKS]
    command += ["--phases", "examples,coverage,fuzzing", "--max-examples", "10", "--seed", "1"]
    command += ["--generation-database", "none", "--suppress-health-check", "all"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    http.delete("/v1/aliases/fuzzed")
    assert result.returncode == 0, result.stdout + result.stderr
    assert http.get(films).json()["generation"] > 1
