import os
import unicodedata

import pytest

from epigen.grammar.decoding import read_text
from epigen.grammar.errors import DataError

TEXT = "compartments suscetíveis “ação”\nparam x = 1\n"


@pytest.fixture
def read(tmp_path):
    def read(content, most_bytes=1000, encoding=None):
        (tmp_path / "m.epi").write_bytes(content)
        return read_text(tmp_path / "m.epi", most_bytes, encoding)

    return read


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n", "\u2028"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_unicode_form_and_line_end_gives_the_same_text(read, codec, line_end):
    assert read(unicodedata.normalize("NFD", TEXT).replace("\n", line_end).encode(codec)) == TEXT


def test_western_code_pages_need_no_option(read):
    assert read(TEXT.encode("cp1252")) == TEXT
    assert read("São José".encode("latin-1")) == "São José"


def test_another_script_needs_its_code_page_named(read):
    with pytest.raises(DataError, match=r"line 2.*--encoding"):
        read("name\nМосква".encode("cp1251"))
    assert read("Москва".encode("cp1251"), encoding="cp1251") == "Москва"


def test_a_byte_order_mark_wins_over_the_option(read):
    assert read(TEXT.encode("utf-16"), encoding="latin-1") == TEXT


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("São\n".encode() + b"\xff", {}, "line 2: this is not valid UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not a text file"),
        (TEXT.encode("utf-16")[:-1], {}, "not valid UTF-16"),
        (b"x" * 11, {"most_bytes": 10}, "too large"),
        (b"x", {"encoding": "hex"}, "unknown encoding"),
    ],
)
def test_what_is_not_text_is_refused(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "people.csv").touch()
    with pytest.raises(DataError, match=r"no such file; did you mean 'people\.csv'"):
        read_text(tmp_path / "peple.csv", 10)


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(DataError, match="is a folder"):
        read_text(tmp_path, 10)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_without_waiting_for_it(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(DataError, match="pipe or a device"):
        read_text(tmp_path / "pipe", 10)
