"""The syntax of CIF files: gemmi splits the text into data blocks of tagged values."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator

from gemmi import cif

from kspy.input import units
from kspy.input.structures.reading import split_rows

#: A data block's values by tag. Tags are in lower case, with mmCIF's dot as an underscore.
Block = dict[str, list[str]]

OPERATION_TAGS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
UNKNOWN = ("?", ".", "")
_WORD = re.compile(r"""'[^']*'(?!\S)|"[^"]*"(?!\S)|\[[^][]*\](?!\S)|\S+""")


def column(block: Block, *tags: str) -> list[str]:
    """The unquoted values of the first of these tags that has a known value."""
    for tag in tags:
        values = [cif.as_string(value).strip() or "?" for value in block.get(tag, [])]
        if any(value not in UNKNOWN for value in values):
            return values
    return []


def numbers(block: Block, tag: str, unknown: str = "?") -> list[float]:
    """A tag's values, without their standard uncertainties."""
    if not (values := column(block, tag)):
        raise ValueError(f"it lacks {tag}; add it, and check that the file is not truncated.")
    try:
        return [units.number(unknown if v in UNKNOWN else v.partition("(")[0]) for v in values]
    except ValueError as error:
        raise ValueError(f"{tag}: {error}") from None


def parse_cif(text: str) -> list[Block]:
    """The data blocks of a file. One that breaks CIF's rules on quotes is read line by line."""
    deque(split_rows(enumerate(text.split("\n"), 1)), maxlen=0)  # applies the limit on words
    try:
        blocks = _blocks(text)
        # An unquoted `x, y, z` is valid CIF, but for three values.
        if all(op.count(",") == 2 for block in blocks for op in column(block, *OPERATION_TAGS)):
            return blocks
    except (ValueError, RuntimeError):
        pass
    try:
        return _blocks("\n".join(_with_quotes(text)))
    except (ValueError, RuntimeError) as error:
        cause = re.sub(r"^\w+:([0-9]+)\S*", r"line \1:", str(error))
        raise ValueError(
            f"it is truncated or not valid CIF ({cause[:120]!r}); copy it again."
        ) from None


def _blocks(text: str) -> list[Block]:
    document = cif.Document()
    document.parse_string(text + "\n")  # unlike read_string, it allows repeated names and tags
    return [
        {tag.lower().replace(".", "_"): values for item in block for tag, values in _tagged(item)}
        for block in document
    ]


def _tagged(item: cif.Item) -> list[tuple[str, list[str]]]:
    if isinstance(pair := item.pair, tuple | list):
        return [(pair[0], [pair[1]])]
    if (loop := item.loop) is None:
        return []
    values = loop.values
    return [(tag, values[at :: loop.width()]) for at, tag in enumerate(loop.tags)]


def _with_quotes(text: str) -> Iterator[str]:
    """Each line, unindented and with its values quoted, so that `_tag P 21/c` has one value."""
    columns = 0  # of the loop that is open
    in_loop_header = in_text = awaits_value = False
    for line in map(str.strip, text.split("\n")):
        if in_text or line.startswith(";"):
            in_text, in_loop_header = in_text != line.startswith(";"), False
            # A text field that belongs to no tag is dropped.
            yield (line if in_text else ";") if columns or awaits_value else ""
            awaits_value &= in_text
        elif not (line := re.split(r"(?:^|\s)#", line)[0].strip()):
            yield ""
        elif line.lower().startswith(("data_", "loop_")):
            columns, in_loop_header = 0, line.lower().startswith("loop_")
            yield "loop_" if in_loop_header else "data_block"
        elif line.startswith("_"):
            tag, *value = line.split(maxsplit=1)
            in_loop_header = in_loop_header and not value
            columns, awaits_value = columns + 1 if in_loop_header else 0, not value
            yield " ".join([tag.encode("ascii", "replace").decode(), *map(_quote, value)])
        else:
            in_loop_header = awaits_value = False
            words = (word if word[0] in "'\"" else _quote(word) for word in _WORD.findall(line))
            yield " ".join(words) if columns > 1 else _quote(line)


def _quote(value: str) -> str:
    """The value in single quotes, less its own, and less any that would end it early."""
    bare = value[1:].removesuffix(value[0]) if value[0] in "'\"" else value
    return "'" + re.sub(r"'+(?=[\s#])", "", bare) + "'"
