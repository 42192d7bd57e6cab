"""How text is compared in a search: without case or accents, from the start of any word."""

import re
from unicodedata import category, combining, east_asian_width, normalize

MAX_TERM_BYTES = 256
_DOTLESS_I = "\u0131"
_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]")
"""Thai, Lao, Burmese and Khmer, which like the wide scripts put no space between words."""


def fold(text: str) -> str:
    """Folded here and not in SQL, where SQLite knows only ASCII and PostgreSQL follows its locale."""
    if not text.isascii():
        letters = normalize("NFKD", normalize("NFKD", text).casefold())
        text = "".join(each for each in letters if not combining(each)).replace(_DOTLESS_I, "i")
    return " ".join(text.lower().split())


def term_of(text: str) -> bytes:
    """Bytes sort the same in every database, so all that begin with a term are one range of an index."""
    return _cut(fold(text))


def fold_reference(reference: str) -> str:
    return term_of(reference).decode(errors="ignore")


def terms_of(text: str) -> set[tuple[bytes, bool]]:
    """The text from the start of each word, and whether that is only a part of it."""
    folded = fold(text)
    return {(_cut(folded[at:]), at > 0) for at in range(len(folded)) if at == 0 or _begins_word(folded, at)}


def sequences_in(number: str) -> list[int]:
    """What a document's number may count, since its prefix may end in digits too."""
    digits = found[0] if (found := re.search("[0-9]{1,18}$", number)) else ""
    return sorted({int(digits[at:]) for at in range(len(digits))})


def _begins_word(text: str, at: int) -> bool:
    before, letter = text[at - 1], text[at]
    if not letter.isalnum():
        return letter == "@"
    if not (before.isalnum() or category(before).startswith("M")):
        return True
    return any(east_asian_width(each) == "W" or _UNSPACED.match(each) for each in (before, letter))


def _cut(folded: str) -> bytes:
    return folded.encode(errors="replace")[:MAX_TERM_BYTES]
