"""Text and TOML files as people save them."""

import gzip
from pathlib import Path

import pytest

from gateway.errors import InputError
from gateway.textfile import printable, read_text, read_toml


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(path, encoding, ending):
    path.write_bytes(f"Montréal{ending}5 €{ending}".encode(encoding))
    assert read_text(path) == "Montréal\n5 €\n"


@pytest.mark.parametrize("text", ["", "# A→B", "ÉÉ", "q83vEjRWeJ\u200bCrze8SN", "# coding: latin-1\né"])
def test_utf_8_is_never_taken_for_another_encoding(path, text):
    path.write_bytes(text.encode())
    assert read_text(path) == text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"a", mtime=0), "gzip"),
        ("cut short".encode("utf-16")[:-1], "cut short"),
        (b"PK\x03\x04", "spreadsheet"),
        (b"\x7fELF\0\0\0\0\x01", "binary"),
    ],
)
def test_what_is_not_text_is_named(path, content, message):
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_long_file_reads_whole_wherever_its_blocks_end(path, encoding):
    for shift in range(7):
        text = "time" + " " * shift + "‡é\r\n" * 300_000
        path.write_bytes(text.encode(encoding))
        assert read_text(path, limit_bytes=10**7) == text.replace("\r", "")


@pytest.mark.parametrize("line", ["a{} = 1", "[a{}]", "x = {{ a{} = 1 }}"])
@pytest.mark.parametrize("part", [".a", ' . "a"', ".'a.'"])
def test_a_key_of_very_many_parts_is_refused_unparsed(path, line, part):
    path.write_text("\n" + line.format(part * 40_000))
    with pytest.raises(InputError, match="line 2 has a name with over 40 dots"):
        read_toml(path)


def test_missing_files_folders_and_endless_input(path):
    for place, message in ((path, "does not exist"), (path.parent, "folder"), (Path("/dev/zero"), "limit")):
        with pytest.raises(InputError, match=message):
            read_text(place)


def test_control_characters_do_not_reach_the_terminal():
    assert printable("a\x1b[2J\nb\u202e", 7) == "a?[2J?b…"
