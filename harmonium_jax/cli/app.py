"""The commands, which take a moment to load."""

import typer

from harmonium_jax.cli import cancel, demo, discover, export, identify, simulate, train

app = typer.Typer(
    help="Identify nonlinear dynamic systems, and cancel echo.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(demo.demo)
app.command()(identify.identify)
app.command()(discover.discover)
app.command()(simulate.simulate)
app.command()(cancel.cancel)
app.command()(export.export)
app.add_typer(train.app, name="train")
