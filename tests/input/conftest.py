from pathlib import Path

import pytest

from kspy.errors import InputError
from kspy.input.job import load_job
from kspy.input.structures import read_structure
from kspy.input.structures.reading import Reading


@pytest.fixture
def load(tmp_path: Path):
    """Load an input's text or bytes, with other files beside it."""

    def load(text, *overrides, files=None):
        for name, content in {**(files or {}), "in.yaml": text}.items():
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_job(tmp_path / "in.yaml", overrides)

    return load


@pytest.fixture
def read(load):
    """Load a job from a structure file's name and content."""
    return lambda name, content, *overrides: load(
        f"structure: {name}\n", *overrides, files={name: content}
    )


@pytest.fixture
def parse(tmp_path: Path):
    """The atoms of a structure file as its reader hands them on, with other files beside it."""

    def parse(name, content, reading=None, **files):
        for each, text in {**files, name: content}.items():
            (tmp_path / each).write_text(text)
        return read_structure(tmp_path / name, reading or Reading())

    return parse


@pytest.fixture
def refused(tmp_path: Path):
    """Check that a call fails with one short line that begins with the input's name."""

    def refused(pattern, call, *arguments, **keywords):
        with pytest.raises(InputError, match=pattern) as caught:
            call(*arguments, **keywords)
        message = str(caught.value)
        assert message.startswith(str(tmp_path / "in.yaml"))
        assert message.isprintable() and len(message.replace(str(tmp_path), "")) < 330

    return refused
