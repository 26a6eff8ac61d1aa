import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kspy.errors import InputError
from kspy.system.text import decode_text, read_text

TEXT = "# Å, Müller\nO 0 0 0\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
def test_every_editor_gives_the_same_text(tmp_path, encoding, newline):
    (tmp_path / "file").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "file", 1000) == TEXT


@pytest.mark.parametrize("ending", ["", "\n"], ids=["even or", "odd length"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "latin-1"])
@pytest.mark.parametrize(
    "text",
    [
        "atoms: He 0 0 0\ncell: [8 Å, 8 Å, 8 Å]\n",
        "orbital_radius: 3 Å\n",
        "3\nwater, 0.96 Å, 104.5°\nO 0 0 0\n",
        "# géométrie optimisée à 25 °C ± 2\nxc: PBE\n",
    ],
)
def test_short_files_keep_their_signs(text, encoding, ending):
    assert decode_text((text + ending).encode(encoding), "file") == text + ending


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"x" * 101, "larger than the limit"),
        (TEXT.encode("utf-16")[:-1], "truncated"),
        (b"\x1f\x8b\x08\x00\x00\x00\x00\x00", "not a text file"),
    ],
)
def test_bad_content_is_refused(tmp_path, data, cause):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "file", 100)


def test_bad_paths_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "absent", 100)
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path, 100)


@settings(derandomize=True, deadline=None)
@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r")))
def test_unicode_survives(text):
    for encoding, start in (("utf-8", "structure: water.xyz\nxc: PBE\n"), ("utf-16", "")):
        assert decode_text(f"{start}# {text}".encode(encoding), "file") == f"{start}# {text}"
