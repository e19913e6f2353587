"""The `harmonium` command.

Its modules import JAX inside functions, after the files are checked, so that help and errors about
files come at once.
"""

import gc
import signal
import sys
from collections.abc import Sequence

import typer

from harmonium_jax.cli import cancel, demo, discover, export, identify, simulate, train
from harmonium_jax.cli.report import printable

_OBJECTS_BETWEEN_COLLECTIONS = 500_000

_app = typer.Typer(
    help="Identify nonlinear dynamic systems, and cancel echo.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
_app.command()(demo.demo)
_app.command()(identify.identify)
_app.command()(discover.discover)
_app.command()(simulate.simulate)
_app.command()(cancel.cancel)
_app.command()(export.export)
_app.add_typer(train.app, name="train")


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs the command and exits: with 1 for bad input, 2 for bad usage and 130 after Ctrl-C."""
    # Unwinding, where the default is to die on the spot, removes half-written files.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if arguments is None:  # The process is ours. Looking for cycles as JAX loads wastes a tenth.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        _app(arguments, prog_name="harmonium")
    except (ValueError, OSError, MemoryError) as error:
        print(f"error: {printable(_describe(error))}", file=sys.stderr)
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous)
        if arguments is None:  # The process ends, and need not look for cycles among JAX's objects.
            gc.freeze()


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return "There is not enough memory." if isinstance(error, MemoryError) else str(error)
