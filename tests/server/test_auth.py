import httpx
import pytest

from annservice import InvalidInput
from annservice.server import ServerSettings
from tests.server.keys import FULL_KEY, READ_KEY, bearer

OPEN = {"health", "readiness"}
READING = {
    *("search", "search_batch", "near", "audit", "get_points", "get_point", "count_points", "scroll"),
    *("list_collections", "get_collection", "get_job", "get_metrics", "facets", "query", "list_aliases"),
}


@pytest.fixture(scope="module")
def anonymous(keyed):
    with httpx.Client(base_url=keyed.url) as client:
        yield client


def test_every_route_with_no_key_a_wrong_key_and_the_read_key(anonymous):
    wrong_keys = [{}, bearer("wrong"), bearer(FULL_KEY[:-1]), {"Authorization": f"Basic {FULL_KEY}"}]
    walked = set()
    for template, operations in anonymous.get("/openapi.json").json()["paths"].items():
        for method, operation in operations.items():
            name, path = (
                operation["operationId"],
                template.format(name="absent", field="title", id="1", alias="absent"),
            )
            walked.add(name)
            for headers in wrong_keys:
                response = anonymous.request(method, path, headers=headers)
                assert response.status_code == (200 if name in OPEN else 401), name
                assert name in OPEN or response.headers["WWW-Authenticate"] == "Bearer"
            status = anonymous.request(method, path, headers=bearer(READ_KEY)).status_code
            assert status in ((200, 404, 422) if name in OPEN | READING else (403,)), name
            assert anonymous.request(method, path, headers=bearer(FULL_KEY)).status_code not in (401, 403), (
                name
            )
    assert walked > OPEN | READING


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/", 200),
        ("/docs", 200),
        ("/console/index.html", 200),
        ("/other", 401),
        ("/console/%2E%2E/metrics", 404),
    ],
)
def test_only_static_pages_are_open_besides(anonymous, path, status):
    assert anonymous.get(path).status_code == status


def test_the_read_key_may_audit_but_not_recalibrate(anonymous, films):
    def audit(recalibrate):
        body = {"vectors": [[1, 0, 0]], "recalibrate": recalibrate}
        return anonymous.post(f"{films}/audit", json=body, headers=bearer(READ_KEY)).status_code

    assert (audit(False), audit(True)) == (200, 403)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "localhost:8000", "Origin": "http://localhost:8000"}, 200),
        ({"Host": "[::1]:8000"}, 200),
        ({"Host": "Search.test:8000"}, 200),
        ({"Origin": "https://app.test", "Sec-Fetch-Site": "cross-site"}, 200),
        ({"Host": "rebound.test", "Origin": "http://rebound.test"}, 403),
        ({"Host": "127.0.0.1.rebound.test"}, 403),
        ({"Origin": "https://foreign.test"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:8000", "Origin": "http://localhost:3000"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
    ],
)
def test_a_keyless_server_refuses_foreign_pages(keyless, headers, status):
    assert httpx.get(f"{keyless.url}/v1/collections", headers=headers).status_code == status


def test_a_link_from_another_site_may_open_the_console(keyless):
    assert httpx.get(keyless.url, headers={"Sec-Fetch-Site": "cross-site"}).status_code == 200


def test_only_listed_origins_pass_a_preflight(keyless):
    def allowed(origin):
        headers = {"Origin": origin, "Access-Control-Request-Method": "PUT"}
        response = httpx.options(f"{keyless.url}/v1/collections/a", headers=headers)
        return response.headers.get("Access-Control-Allow-Origin")

    assert (allowed("https://app.test"), allowed("https://foreign.test")) == ("https://app.test", None)


# Making settings opens no socket, so no test ever listens beyond loopback.
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"host": "0.0.0.0"}, "--no-auth"),
        ({"host": ""}, "--no-auth"),
        ({"host": "search.test"}, "--no-auth"),
        ({"api_key": "secret", "no_auth": True}, "together with a key"),
        ({"api_key": "secret", "read_key": "secret"}, "two different keys"),
        ({"api_key": "secret\n"}, "ANNSERVICE_API_KEY"),
        ({"cors_origins": "*"}, "every web page"),
        ({"cors_origins": "app.test"}, "not an origin"),
        ({"max_queue": -1}, "--max-queue"),
    ],
)
def test_unsafe_settings_are_refused_without_showing_a_key(options, cause):
    with pytest.raises(InvalidInput, match=cause) as refusal:
        ServerSettings(**options)
    assert "secret" not in str(refusal.value)


def test_settings_come_from_the_environment_where_an_empty_key_is_none(monkeypatch):
    monkeypatch.setenv("ANNSERVICE_HOST", "0.0.0.0")
    monkeypatch.setenv("ANNSERVICE_API_KEY", "")
    monkeypatch.setenv("ANNSERVICE_CORS_ORIGINS", "https://a.test/, https://B.test")
    with pytest.raises(InvalidInput, match="--no-auth"):
        ServerSettings()
    assert ServerSettings(no_auth=True).cors_origins == ["https://a.test", "https://b.test"]
    assert "secret" not in repr(ServerSettings(api_key="secret"))
