"""What printing a `Discovery` shows."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from harmonium_jax.discovery.results.discovery import Discovery


def describe(found: "Discovery") -> str:
    """The summary, the candidates, the user's own parameters, each path, notes and warnings."""
    rows: list[tuple] = [("", "", "structure", "validation", "parameters", "stages")]
    for number, each in enumerate(found.candidates):
        name, error = ", ".join(each.structure) or "linear", f"{each.validation_error:.1f} dB"
        mark = "*" * (each == found.chosen)
        rows.append((number, mark, name, error, str(each.num_parameters), each.description))
    width = max(len(row[2]) for row in rows)
    lines = [f"{n:>2} {a:1} {b:{width}}  {c:>10}  {d:>10}  {e}" for n, a, b, c, d, e in rows]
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
    for path in found.paths:
        text = path.describe(found.sample_rate is not None)
        lines.append(f"From {names[0][path.input]} to {names[1][path.output]}{about}: {text}.")
    lines += [f"Note: {text}" for text in found.notes]
    return "\n".join([found.summary(), *lines, *(f"Warning: {w}" for w in found.warnings)])
