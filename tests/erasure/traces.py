"""Finding planted strings. Each begins with `zqzq`, or is one of a few numbers, so that none occurs by chance."""

import re
from pathlib import Path

PHONE, DIGITS, VAT_ID, EXPIRES = "+1 555-010-7788", "15550107788", "DE136695976", "2039-11"
_PLANTED = re.compile("|".join([r"zqzq[a-z]+", *map(re.escape, (PHONE, DIGITS, VAT_ID, EXPIRES))]), re.IGNORECASE)


def traces(text):
    return {each.lower() for each in _PLANTED.findall(text)}


def in_files(*files):
    return traces(" ".join(Path(file).read_bytes().decode("latin-1") for file in files))


def in_sqlite(resources):
    """In the bytes of the file and of its log."""
    books = Path(resources.db.place)
    return in_files(*books.parent.glob(f"{books.name}*"))
