import unicodedata
from itertools import groupby

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from annservice.model.analysis import LANGUAGES, WordCache, analyse


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("", []),
        ("snake_case, don't; 3.14", ["snake", "case", "don", "t", "3", "14"]),
        ("STRASSE Straße ﬁn Ｗｉｄｅ x²", ["strasse", "strasse", "fin", "wide", "x2"]),
        ("cafe\u0301 café", ["café", "café"]),
        ("हिन्दी भाषा", ["हिन्दी", "भाषा"]),
        ("iPhone手机壳、猫", ["iphone", "手机", "机壳", "猫"]),
        ("ｺｰﾋｰを", ["コー", "ーヒ", "ヒー", "ーを"]),
        ("ไทย", ["ไท", "ทย"]),
        ("한국어 사전", ["한국어", "사전"]),
        ("a\ud800b\0c🙂d", ["a", "b", "c", "d"]),
    ],
)
def test_terms_without_a_language(text, terms):
    assert analyse(text) == terms


@pytest.mark.parametrize(
    ("language", "text"),
    [
        ("english", "résumés resumes Resume"),
        ("french", "élèves eleve"),
        ("german", "Häuser Haus"),
        ("russian", "красный красная"),
        ("danish", "København kobenhavn"),
        ("turkish", "İstanbul istanbul ISTANBUL"),
    ],
)
def test_forms_of_a_word_share_a_term(language, text):
    assert len(set(analyse(text, language))) == 1


def test_vowel_signs_are_no_accents():
    assert analyse("कुल が", "english") == ["कुल", "が"]


@pytest.mark.parametrize("language", LANGUAGES)
def test_no_term_is_empty(language):
    terms = analyse("s \u0301 ing ων ال", language)
    assert len(terms) == 5 and all(terms)


@settings(derandomize=True, deadline=None)
@given(st.text(st.characters(max_codepoint=0x7F)) | st.text(st.characters(max_codepoint=0xDFF)))
def test_terms_are_runs_of_letters_marks_and_digits(text):
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    runs = groupby(folded, lambda char: unicodedata.category(char)[0] in "LMN")
    assert analyse(text) == ["".join(run) for is_term, run in runs if is_term]


def test_a_cache_of_words_stays_bounded():
    lengths = WordCache(len)
    assert lengths["x" * 1000] == 1000 and not lengths
    assert sum(lengths[f"{number:06}"] for number in range(100_000)) == 600_000 and len(lengths) < 70_000
