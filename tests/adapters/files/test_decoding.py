import io
import random

import pytest

from adapters.files.decoding import Encoding
from adapters.files.text_lines import read_lines
from duebook.errors import BadInput

WESTERN = ["Café", "Müller", "Søren", "niño", "5 €", "it’s", "Größe", "à", "ÆØÅ", "§ 4", "Acme", "–", "«oui»", "œuvre"]
OTHERS = ["Łódź", "Привет", "Ελλάδα", "東京", "上海一", "碴欢画功", "שלום", "😀", "charset=windows-1252"]


def read(content):
    return "".join(read_lines(io.BytesIO(content), "file"))


def texts(words):
    draw = random.Random(7)
    for _ in range(300):
        yield "a," + " ".join(draw.choices(words, k=draw.randint(1, 5))) + draw.choice(["", "\n"])


def test_a_few_words_in_windows_1252_are_never_read_as_utf_16():
    assert [text for text in texts(WESTERN) if read(text.encode("cp1252")) != text] == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_a_few_words_in_any_script_read_back(encoding):
    assert [text for text in texts(WESTERN + OTHERS) if read(text.encode(encoding)) != text] == []


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_needs_no_byte_order_mark(encoding):
    tables = [f"account,name\n{text}" for text in texts(WESTERN + OTHERS)]
    assert [text for text in tables if read(text.encode(encoding)) != text] == []


@pytest.mark.parametrize("content", [b"a = 1\n\x81\x8d\n", b"a = 12\n\x81\x8d\n", b"a\nb\x00c\n", b"ab\nb\x00c\n"])
def test_what_is_not_text_is_refused_whether_its_length_is_odd_or_even(content):
    with pytest.raises(BadInput, match="file, line 2: this is n"):
        read(content)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("windows-1250", "Šťastný"),
        ("cp1251", "Иванов"),
        ("shift_jis", "東京"),
        ("iso2022_jp", "東京"),
        ("cp1252", "Zoë"),
    ],
)
def test_a_named_encoding_is_used_without_a_warning(encoding, name):
    content, warnings = io.BytesIO(f"a,{name}\r\n".encode(encoding)), []
    assert list(read_lines(content, "file", encoding=Encoding(encoding, warnings.append))) == [f"a,{name}\n"]
    assert warnings == []


@pytest.mark.parametrize("name", ["klingon", "rot13", "base64", "undefined", "", "a\x00"])
def test_what_is_no_encoding_of_text_is_refused(name):
    with pytest.raises(BadInput, match="--encoding: expected"):
        Encoding(name)


def test_bytes_that_the_named_encoding_lacks_are_refused():
    with pytest.raises(BadInput, match="line 1: this is not utf-8"):
        list(read_lines(io.BytesIO("Zoë Ltd".encode("cp1252")), "file", encoding=Encoding("utf-8")))


def test_a_file_with_no_flag_for_its_encoding_is_warned_of_too(caplog):
    read('name = "Černý"'.encode("cp1250"))
    assert 'gives "Èerný". If that is misspelled, save the file as UTF-8.' in caplog.text
