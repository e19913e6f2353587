"""A historian's long table, with a row for each tag and time, as a column for each tag."""

import numpy as np

from harmonium_jax.files.tables import names
from harmonium_jax.files.tables.clocks import best_clock
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.contents import Column, Contents, interpret
from harmonium_jax.files.tables.stamps import irregularity

_MOST_TAGS = 1_024
_BAD, _GOOD = 64, 192  # OPC's codes of quality are bad below the first, and good from the second.


def pivot(table: Table) -> Table:
    """The table itself, unless one column names the tags whose values are in another."""
    named = [column for column in table.columns if column.quantity[0] in names.TAGS]
    texts = named + [column for column in table.columns if column.kind == "text"]
    values = [column for column in table.columns if column.quantity[0] in names.VALUES]
    if is_named := len(values) == 1:
        values = [_apply_quality(table, values[0])]
    elif texts:
        values = [table.columns[index] for index in table.signals()]
        values = [c for c in values if c.quantity[0] not in names.TAGS | names.QUALITIES]
    if not (len(values) == 1 and texts and table.axes):
        return table
    clock = best_clock(table.axes)
    for column in texts:
        labels = _labels(column)[: min(len(values[0].values), len(clock.values))]
        times = clock.values[: len(labels)]
        tags = [tag for tag in dict.fromkeys(labels.tolist()) if tag not in ("nan", column.name)]
        if not 1 < len(tags) <= min(_MOST_TAGS, len(labels) / 2):
            continue
        rows = [np.flatnonzero(labels == tag) for tag in tags]
        # Unless its name says so, a tag shows by stamps that are more even than the whole log's.
        is_evener = 4 * sum(_odd_steps(times[each]) for each in rows) < _odd_steps(times)
        takes_turns = np.mean(labels[1:] != labels[:-1]) > 0.25
        if column in named or (is_evener and (is_named or takes_turns)):
            break
    else:
        return table
    signals, clocks = [], []
    numbers, _, _, words, _ = (values[0] if is_named else _apply_quality(table, values[0])).read()
    unit = next((word for word, seconds in names.SECONDS.items() if seconds == clock.unit), "?")
    for tag, own in zip(tags, rows, strict=True):
        stamps = Contents(times[own], calendar=clock.calendar if clock.unit == 1 else None)
        clocks.append(Column.of(f"{clock.name} of {tag}", stamps, [tag, f"time ({unit})"]))
        cells = {at: words[row] for at, row in enumerate(own.tolist()) if row in words}
        signals.append(Column.of(tag, interpret(numbers[own], cells), [tag]))
    notice = f"{table.path}: {values[0].name!r} is taken as a column for each {column.name!r}."
    time_column = "none" if table.time_column == "none" else None
    notices = [*table.notices, notice]
    return Table(table.path, signals + clocks, notices, table.hint, False, time_column=time_column)


def _apply_quality(table: Table, value: Column) -> Column:
    """Makes bad rows missing samples, and the column of qualities a mere label."""
    for at, quality in enumerate(table.columns):
        if quality.quantity[0] in names.QUALITIES:
            codes, contents = quality.values, value.read()
            if quality.kind != "text" and _GOOD not in codes and np.ptp(codes):
                continue  # A signal of that name.
            is_bad = np.char.startswith(np.char.lower(_labels(quality)), "bad")
            bad = np.flatnonzero((is_bad | (codes < _BAD) & (_GOOD in codes))[: len(value.values)])
            contents.values[bad] = np.nan
            words = {**contents.words, **dict.fromkeys(bad.tolist(), "Bad quality")}
            masked = interpret(contents.values, words) if len(bad) else contents
            new = Column.of(value.name, masked, value.path)
            table.columns[at] = Column(quality.name, quality.path, codes, quality.read, "text")
            table.columns[table.columns.index(value)] = new
            value = new
    return value


def _odd_steps(times: np.ndarray) -> int:
    return irregularity(np.sort(times)) + len(times) - len(np.unique(times))


def _labels(column: Column) -> np.ndarray:
    values, _, _, words, _ = column.read()
    return np.array([words.get(row) or f"{value:.15g}" for row, value in enumerate(values)], str)
