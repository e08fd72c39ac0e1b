"""The keywords that editors and type checkers see are written by hand, so they are held to the declarations."""

import pytest

from annservice.core import options
from annservice.core.declarations import declared, without

SCOPE = {"filter", "field"}
# A call names its first few arguments itself, so they are no part of its keywords.
DECLARED = {
    "PromiseKeywords": declared(options.Settings).keys() & options.SEARCH.keys(),
    "ConfigureKeywords": options.CONFIGURE,
    "SettingKeywords": without(declared(options.Settings), "dim", "metric", "on_disk"),
    "CreateKeywords": without(options.CREATE, "dim", "metric"),
    "MethodKeywords": without(options.INDEX_NEAR, "radius"),
    "IndexSearchKeywords": without(options.INDEX_SEARCH, "k"),
    "AuditKeywords": without(options.CALLS["audit"], "k").keys() | SCOPE,
    "NearKeywords": without(options.NEAR, "radius").keys() | SCOPE,
    "SearchKeywords": without(options.SEARCH, "k").keys() | SCOPE,
}


@pytest.mark.parametrize("name", [name for name in vars(options) if name.endswith("Keywords")])
def test_the_keywords_name_exactly_the_declared_options(name):
    assert getattr(options, name).__optional_keys__ == set(DECLARED[name])
