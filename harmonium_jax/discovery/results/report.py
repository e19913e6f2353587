"""What printing a `Discovery` shows."""

from typing import TYPE_CHECKING

import equinox as eqx

from harmonium_jax._internal.pieces import is_traced
from harmonium_jax.discovery.results.paths import Path, paths_of

if TYPE_CHECKING:
    from harmonium_jax.discovery.results.discovery import Discovery


def describe(found: "Discovery") -> str:
    """The summary, the candidates, the user's own parameters, each path, and the warnings."""
    rows = [("", "structure", "validation", "parameters", "stages")]
    for each in found.candidates:
        name, error = ", ".join(each.structure) or "linear", f"{each.validation_error:.1f} dB"
        mark = "*" * (each == found.chosen)
        rows.append((mark, name, error, str(each.num_parameters), each.description))
    width = max(len(row[1]) for row in rows)
    lines = [f"{a:1} {b:{width}}  {c:>10}  {d:>10}  {e}" for a, b, c, d, e in rows]
    lines += [f"{name} = {value:.5g} ± {error:.2g}" for name, value, error in found.estimates]
    names = [
        given
        if len(given) == count
        else [f"{side} {n}" if count > 1 else side for n in range(count)]
        for side, given, count in (
            ("input", found.input_names, len(found.delays)),
            ("output", found.output_names, len(found.noise)),
        )
    ]
    about = ", about the mean input" * bool(found.structure)
    for path in paths(found):
        text = path.describe(found.sample_rate is not None)
        lines.append(f"From {names[0][path.input]} to {names[1][path.output]}{about}: {text}.")
    return "\n".join([found.summary(), *lines, *(f"Warning: {w}" for w in found.warnings)])


def paths(found: "Discovery") -> list[Path]:
    """Each path's gain, dead time and modes about the mean input, if that is an operating point."""
    if found.found_nothing or is_traced(found) or not eqx.is_array(found.noise):
        return []
    try:
        return paths_of(found._linearize(None), found.lead, found.sample_rate or 1)
    except ValueError:
        return []
