"""All that release 0.1.0 offered is still there, and can be called as it was."""

import json
from pathlib import Path

import pytest
from public_surface import NAMES, signatures

RELEASED = json.loads(Path(__file__).with_name("public_surface.json").read_text())


@pytest.mark.parametrize("kind", NAMES)
def test_no_name_is_lost(kind):
    assert set(RELEASED[kind]) - set(NAMES[kind]()) == set()


def positional(parameters):
    return [each for each in parameters if each[1].startswith("POSITIONAL")]


def test_every_call_still_works():
    found = signatures()
    for name, old in RELEASED.items():
        if name in NAMES:
            continue
        assert name in found
        if old is not None:
            new = found[name]
            assert [each for each in old if each not in new] == [], name
            assert positional(new)[: len(positional(old))] == positional(old), name
            added = [each for each in new if each not in old and not each[1].startswith("VAR")]
            assert all(default is not None for _, _, default in added), name
