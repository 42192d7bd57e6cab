from scripts.reference import HOW, PAGE, reference


def test_the_reference_is_current():
    assert PAGE.read_text(encoding="utf-8") == reference(), f"docs/reference.md is out of date; run `{HOW}`"
