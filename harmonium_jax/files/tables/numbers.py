"""Numbers as people and spreadsheets spell them."""

import re
import unicodedata
from collections.abc import Iterable

_MISSING = re.compile(
    r"(?i)|-+|\?+|#?n/?a|[+-]?(nan|inf)|null|none|#[A-Z/0]+[!?]"
    r"|bad(\W?(input|data|quality))?|no data|shutdown|intf shut|pt created|scan off|configure"
    r"|(i/o )?timeout|(calc |comm )?fail(ed)?|(over|under) ?range|invalid"
)
_SWITCHES = "false/true off/on no/yes closed/open stop/start stopped/running inactive/active"
_SWITCHES += " disabled/enabled low/high close/opened falsch/wahr aus/ein faux/vrai"
STATES = {word: n for pair in _SWITCHES.split() for n, word in enumerate(pair.split("/"))}
_NEGATIVE = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")  # As accountants write it.
_PLAIN = {"²": "^2", "³": "^3", "−": "-", "–": "-", "’": "'", "\u200b": "", "\ufeff": ""}


def _spelling(mark: str, groupers: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{groupers}]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?")


_SPELLINGS = {".": _spelling(".", ", '"), ",": _spelling(",", ". '")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans(",dD", ".ee", ". '"),
}


def plain_forms(text: str) -> str:
    """Text less its invisible characters and typographic forms."""
    for form, plain in _PLAIN.items():
        text = text.replace(form, plain)
    return unicodedata.normalize("NFKC", text)


def tidy(cell: str) -> str:
    """A cell in plain forms, less its padding."""
    cell = (cell if cell.isascii() else plain_forms(cell)).strip()
    # Spreadsheets write ="1.5" or '1.5 to keep a cell as typed.
    if cell.startswith(('="', "'")):
        return cell.removeprefix("=").strip("'\"")
    if cell.endswith((")", "-")) and (negative := _NEGATIVE.fullmatch(cell)):
        return f"-{negative[1] or negative[2]}"
    return cell


def parse(cell: str, decimal: str) -> float | None:
    """The value of a cell that is a number with this decimal mark."""
    if _SPELLINGS[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return None


def is_number(cell: str) -> bool:
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def shared_unit(cells: list[str]) -> str:
    """The unit that follows the number in each of these cells, if they vary."""
    unit = re.sub(r".*\d ?", "", cells[0]) if len(set(cells)) > 2 else ""
    fits = (c.endswith(unit) and is_number(c.removesuffix(unit).rstrip()) for c in cells)
    return unit if unit.strip(".") and all(fits) else ""


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or one of the usual stand-ins for a value."""
    return bool(_MISSING.fullmatch(cell))


def is_state(cell: str) -> bool:
    return cell.lower() in STATES


def is_garbled(cell: str) -> bool:
    """Whether text that is no number has digits, and no word that would make it a message."""
    return bool(re.search(r"\d", cell)) and not re.search(r"[^\W\d_]{3}", cell)


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """The mark of the first cell that can be read one way only.

    Raises:
        ValueError: If every cell with a mark is like 1.234, and the delimiter does not settle it.
    """
    doubtful = None
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if marks:
                doubtful = doubtful or cell
    customary = "," if delimiter == ";" else "."
    if doubtful and customary not in doubtful:
        raise ValueError(
            f"{doubtful!r} may have decimals or thousands: "
            "say which with --decimal . or --decimal ,"
        )
    return customary
