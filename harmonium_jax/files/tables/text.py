"""A text file of any size and encoding, as blocks of whole lines."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import BinaryIO

from harmonium_jax._internal.paths import PathLike, open_input

Source = PathLike | bytes  # A file, or its contents.

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
LEGACY_ENCODING = "cp1252"  # Digits are the same in every code page: only names depend on it.
_BLOCK_SIZE = 2**18  # In characters.
_MAX_CELL_LINES = 50  # How far back a block's end moves, so as not to cut a quoted cell.


def known_encoding(source: Source, given: str | None) -> str | None:
    """The encoding that a file's first bytes show, or else the one that was given."""
    with _open(source) as file:
        start = file.read(4096)
    marked = (name for mark, name in BYTE_ORDER_MARKS.items() if start.startswith(mark))
    encoding = next(marked, given)
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if encoding is None and abs(even - odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return encoding


def blocks(source: Source, encoding: str) -> Iterator[tuple[str, bool]]:
    """Each block, with its lines ending in \\n, and whether it is the last.

    The last block is never a short remainder, so it holds all of a footer.
    """
    errors = "replace" if encoding == LEGACY_ENCODING else "strict"
    with _open(source) as file, io.TextIOWrapper(file, encoding, errors, newline="") as stream:
        text = stream.read(_BLOCK_SIZE)
        while len(more := stream.read(_BLOCK_SIZE)) == _BLOCK_SIZE:
            end = _last_boundary(text)
            if end:
                yield _normalise(text[:end]), False
            text = text[end:] + more
        yield _normalise((text + more).rstrip("\x1a")), True  # The end-of-file mark of DOS.


def _open(source: Source) -> BinaryIO:
    return io.BytesIO(source) if isinstance(source, bytes) else open_input(source)


def _last_boundary(text: str) -> int:
    ending = "\n" if "\n" in text else "\r"
    last = end = text.rstrip("\r").rfind(ending) + 1
    quotes = text.count('"', 0, end) if '"' in text else 0
    for _ in range(_MAX_CELL_LINES):
        if quotes % 2 == 0:
            return end
        start = text.rfind(ending, 0, end - 1) + 1
        quotes, end = quotes - text.count('"', start, end), start
    return last


def _normalise(text: str) -> str:
    if "\0" in text or "\1" in text or re.search(r"[\x00-\x08\x0e-\x1a]", text[:4096]):
        raise ValueError(
            "it has NUL or control bytes, and is neither audio nor a table (text, a spreadsheet, "
            "Parquet, HDF5, .npy, .npz or .mat)."
        )
    if "\r" not in text:
        return text
    if "\r\r\n" in text:
        text = re.sub(r"\r+\n", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")
