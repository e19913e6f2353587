"""A historian's long table, with a row for each tag and time, as a column for each tag."""

import numpy as np

from harmonium_jax.files.tables import names
from harmonium_jax.files.tables.clocks import best_clock
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.contents import Column, Contents, interpret

_MOST_TAGS = 1_024
_GOOD = 192  # OPC's least code for a good value. Bad ones are below 64.


def pivot(table: Table) -> Table:
    """The table itself, unless one column names the tags whose values are in another."""
    named = [c for c in table.columns if c.quantity[0] in names.TAGS]
    texts = named + [column for column in table.columns if column.kind == "text"]
    if not (texts and table.axes):
        return table
    values = [column for column in table.columns if column.quantity[0] in names.VALUES]
    values = values or [c for i in table.signals() if (c := table.columns[i]) not in named]
    if len(values) != 1:
        return table
    clock, (numbers, _, _, words, _) = best_clock(table.axes), values[0].read()
    for column in texts:
        labels = _labels(column)[: min(len(numbers), len(clock.values))]
        times = clock.values[: len(labels)]
        tags = [tag for tag in dict.fromkeys(labels.tolist()) if tag not in ("nan", column.name)]
        if not 1 < len(tags) <= min(_MOST_TAGS, len(labels) / 2):
            continue
        rows = [np.flatnonzero(labels == tag) for tag in tags]
        # Unless its name says so, tags take turns: stamps repeat among them, and not within one.
        among = np.mean(np.diff(times) == 0)
        within = np.mean(np.concatenate([np.diff(times[each]) == 0 for each in rows]))
        if column in named or (among > 0.25 and within < 0.02):
            break
    else:
        return table
    numbers, columns = numbers.copy(), []
    for quality in (c for c in table.columns if c.quantity[0] in names.QUALITIES):
        codes, text = quality.values[: len(numbers)], _labels(quality)[: len(numbers)]
        is_bad = np.char.startswith(np.char.lower(text), "bad") | (codes < 64) & (_GOOD in codes)
        numbers[: len(is_bad)][is_bad] = np.nan
    unit = (
        f" ({next(w for w, s in names.SECONDS.items() if s == clock.unit)})" if clock.unit else ""
    )
    for tag, own in zip(tags, rows, strict=True):
        stamps = Contents(times[own], calendar=clock.calendar if clock.unit == 1 else None)
        cells = {at: words[row] for at, row in enumerate(own.tolist()) if row in words}
        contents = interpret(numbers[own], cells)
        columns.append(Column.of(f"{clock.name} of {tag}", stamps, [tag, f"time{unit}"]))
        columns.append(Column.of(tag, contents, [tag]))
    table.notices.append(
        f"{table.path}: {values[0].name!r} is taken as a column for each {column.name!r}."
    )
    return Table(table.path, columns[1::2] + columns[::2], table.notices, table.hint, False)


def _labels(column: Column) -> np.ndarray:
    values, _, _, words, _ = column.read()
    return np.array([words.get(row) or f"{value:.15g}" for row, value in enumerate(values)], str)
