"""`export_c`: a model as one C file and its header."""

import contextlib
import importlib.resources
import os
import re
import string
import textwrap
from pathlib import Path
from typing import Any

import jax
import jax.experimental
from jaxtyping import PyTree

from harmonium_jax._internal import paths
from harmonium_jax.export.interfaces import Interface, interface_of
from harmonium_jax.export.writer import write

# A header of one of these names would hide the system's, from the model's code or from its user's.
_SYSTEM_HEADERS = (
    "alloca assert complex ctype endian errno features fenv float inttypes iso646 limits locale "
    "malloc math mm_malloc setjmp signal stdarg stdbool stddef stdint stdio stdlib string strings "
    "tgmath time unistd wchar wctype [a-z]*intrin"
)


def export_c(
    thing: Any,
    folder: str | os.PathLike[str],
    name: str = "plant",
    *,
    state: PyTree | None = None,
    num_inputs: int | None = None,
    num_microphones: int | None = None,
    queue_seconds: float | None = None,
) -> tuple[Path, Path]:
    """Writes a model's step as C99 that needs only libm, and allocates nothing.

    The code is written from the step's jaxpr, and computes in float32. The header declares
    `plant_state_size`, `plant_init` and `plant_step`, and says what the channels are. A
    canceller also gets `plant_play`, `plant_capture` and `plant_delay`, for live audio.

    Args:
        thing: A `Discovery`, a front end, an `EchoCanceller`, a `Layer`, or a `Harmonium` with a
            fixed map. The last two go on learning in C.
        folder: Where the two files go. It is made if it is missing.
        name: That of the files, and the prefix of the functions and macros.
        state: Where `plant_init` starts, such as a result's state. By default, at rest.
        num_inputs: The input channels of a front end, a `Layer` or a `Harmonium`, or a
            canceller's references. The default is one.
        num_microphones: A canceller's microphones. The default is one.
        queue_seconds: How much playback a canceller's queue holds. The default is four.

    Returns:
        The paths of the header and of the C file.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     [path.name for path in hj.export_c(hj.features.Play(), folder, name="backlash")]
        ['backlash.h', 'backlash.c']
    """
    _check_name(name)
    folder = Path(folder).expanduser()
    files = folder / f"{name}.h", folder / f"{name}.c"
    enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
    with enable_x64(False):  # C has floats alone, so bits and limits must be those of float32.
        interface = interface_of(thing, state, num_inputs, num_microphones, queue_seconds)
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file: name a folder for {name}.h and {name}.c.")
        folder.mkdir(parents=True, exist_ok=True)
        paths.check_outputs(files, [])
        parts = _parts(interface, name)

    with contextlib.ExitStack() as stack:  # If either cannot be written, neither is replaced.
        for path in files:
            file = stack.enter_context(paths.replacing(path))
            file.write(_fill(f"template{path.suffix}", parts).encode())
            file.flush()
    return files


def _parts(interface: Interface, name: str) -> dict[str, Any]:
    """What the two templates ask for."""
    programs = {prefix: write(*program) for prefix, program in interface.programs.items()}
    rate = interface.sample_rate
    parts = programs[""] | {
        "name": name,
        "NAME": name.upper(),
        "latency": interface.latency,
        "description": _comment(" ".join(interface.description)),
        "rate": f"#define {name.upper()}_SAMPLE_RATE {rate!r} /* in Hz */\n" if rate else "",
        "programs": "\n".join(_prefixed(_fill("program.c", p), n) for n, p in programs.items()),
    }
    if interface.live is None:
        return parts | {"declarations": "", "functions": _fill("step.c", parts)}
    parts |= interface.live
    return parts | {"declarations": _fill("live.h", parts), "functions": _fill("live.c", parts)}


def _fill(template: str, parts: dict[str, Any]) -> str:
    text = (importlib.resources.files(__package__) / template).read_text("ascii")
    return string.Template(text).substitute(parts)


def _prefixed(code: str, prefix: str) -> str:
    """Renames all that the code defines, so that two programs can share a file."""
    if not prefix:
        return code
    names = {"memory", *re.findall(r"^static [\w *]*?(\w+)[(\[]", code, re.MULTILINE)}
    return re.sub(r"\w+", lambda word: prefix * (word[0] in names) + word[0], code)


def _check_name(name: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name):
        raise ValueError(
            f"name={name!r} is no name in C: use a letter and then up to 62 letters, digits or "
            "underscores, all in ASCII."
        )
    if re.fullmatch("|".join(_SYSTEM_HEADERS.split()), name.lower()):
        raise ValueError(f"name={name!r} is that of a system header: use another, as {name}_model.")


def _comment(text: str) -> str:
    """Text that may hold a user's names, with nothing that could end a comment or a line."""
    safe = re.sub(r"[^ -~]|[*?\\]", "_", text)
    return textwrap.fill(safe, 96, initial_indent="   ", subsequent_indent="   ")
