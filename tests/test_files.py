"""Input as people save it, and output that is written whole or not at all."""

import pytest

import bluemoon
from bluemoon.support.files import read_text, require_writable, writing

TEXT = """// Café “queue” 5 €
ctmc
module m
  x : [0..2] init 2;
  [] x>0 -> 3 : (x'=x-1);
endmodule
label "empty" = x=0;
rewards true : 1; endrewards
"""
SAVED = {
    **{
        name: TEXT.encode(name)
        for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    },
    "CR": TEXT.replace("\n", "\r").encode(),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "line separators": TEXT.replace("\n", "\u2028").encode(),
    "tabs": TEXT.replace(" ", "\t").encode(),
    "no-break spaces": TEXT.replace(" ", "\u00a0").encode(),
    "no-break spaces in cp1252": TEXT.replace(" ", "\u00a0").encode("cp1252"),
    "curly quotes": TEXT.replace('"empty"', "\u201cempty\u201d").replace("'", "\u2019").encode(),
    "dashes": TEXT.replace("->", "\u2013>").replace("-1", "\u22121").encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_model_means_the_same_however_it_is_saved(how, tmp_path):
    path = tmp_path / "my model.txt"
    path.write_bytes(SAVED[how])
    assert bluemoon.load(path).solve('R=? [ F "empty" ]').value == pytest.approx(2 / 3, rel=1e-12, abs=0)


@pytest.mark.parametrize("line_end", ["\n", "\r", "\r\n"])
def test_places_do_not_depend_on_how_a_file_is_saved(line_end, tmp_path):
    path = tmp_path / "m.prism"
    path.write_bytes(TEXT.replace("x>0", "y>0").replace("\n", line_end).encode("utf-16"))
    with pytest.raises(bluemoon.ModelError) as caught:
        bluemoon.load(path)
    assert (caught.value.line, caught.value.column) == (5, 6)


def test_a_quoted_line_is_short_and_holds_no_control_characters():
    with pytest.raises(bluemoon.ParseError) as caught:
        bluemoon.loads("dtmc const k=" + "1+" * 5000 + "\x1b[2J" + "+1" * 5000)
    assert "U+001B" in str(caught.value) and "\x1b" not in str(caught.value) and len(str(caught.value)) < 400


def test_unreadable_files(tmp_path):
    (tmp_path / "queue.props").write_bytes(b"\x89PNG\0\1\2\3")
    with pytest.raises(bluemoon.FileError, match=r"no such property file; did you mean 'queue\.props'"):
        bluemoon.loads(TEXT).load_properties(tmp_path / "queue.prop")
    with pytest.raises(bluemoon.FileError, match="not a text file"):
        bluemoon.load(tmp_path / "queue.props")
    with pytest.raises(bluemoon.FileError, match="directory"):
        bluemoon.load(tmp_path)
    with pytest.raises(bluemoon.LimitError, match="larger than the limit"):
        read_text(tmp_path / "queue.props", "file", limit=7)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), writing(path) as stream:
        stream.write("half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.txt", "old")]


def test_writing_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "out.txt", tmp_path / "link.txt"
    path.touch(0o600)
    link.symlink_to(path)
    with writing(link) as stream:
        stream.write("new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (True, "new", 0o600)


@pytest.mark.parametrize("name", [".", "missing/out.txt", "x" * 5000, "a\0b"], ids=["folder", "lost", "long", "null"])
def test_unwritable_paths(name, tmp_path):
    with pytest.raises(bluemoon.FileError, match="cannot write"):
        require_writable(tmp_path / name)
    with pytest.raises(bluemoon.FileError, match="cannot write"), writing(tmp_path / name):
        pass
