"""`harmonium identify`."""

import dataclasses
import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

import harmonium_jax as hj
from harmonium_jax._internal.paths import check_outputs
from harmonium_jax.cli import options
from harmonium_jax.cli.cache import enable_compilation_cache
from harmonium_jax.cli.records import Signal
from harmonium_jax.cli.report import AsJson, Report
from harmonium_jax.cli.saved import Saved, describe

if TYPE_CHECKING:
    from harmonium_jax.cli.streaming import Run

FigurePath = Annotated[
    Path, typer.Option("--figure", "-o", help="The figure to write: .png, .svg or .pdf.")
]
_FIGURE_FORMATS = (".png", ".svg", ".pdf")


class Detector(enum.StrEnum):
    network = "network"
    paper = "paper"
    correlation = "correlation"
    fixed = "fixed"


class Features(enum.StrEnum):
    polynomial = "polynomial"
    play = "play"
    curve = "curve"
    carriers = "carriers"
    bouc_wen = "bouc-wen"
    wiener = "wiener"
    warp = "warp"


class Window(enum.StrEnum):
    sqrt_hann = "sqrt_hann"
    hann = "hann"
    hamming = "hamming"
    blackman = "blackman"
    rectangular = "rectangular"


_LEARNED = Features.curve, Features.carriers, Features.bouc_wen, Features.wiener, Features.warp
# A short memory, so that updates come often: the first filter takes many of them to find.
_WIENER_TAPS, _WIENER_SIZES = 32, (32, 4, 40)
_NUM_CARRIERS = 2
_MAX_DELAY = 4096  # Of a warp: 100 ppm for over ten minutes at 48 kHz.
# A learned front end is exact enough for the filterbank to be the limit, so it gets a better one.
_LEARNED_OVERLAP, _LEARNED_WINDOW = 4, Window.hann


def _model(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Model", show_default=False)


def identify(
    input: Annotated[Path, typer.Argument(metavar="INPUT", help="Audio, or a table.")],
    output: Annotated[
        Path | None,
        typer.Argument(
            metavar="OUTPUT", help="The system's recorded output. Omit it if INPUT holds both."
        ),
    ] = None,
    figure: FigurePath = Path("harmonium-identify.png"),
    save: Annotated[
        Path | None, typer.Option(help="Write the model and what it learned, for hj.load.")
    ] = None,
    as_json: AsJson = False,
    input_column: options.InputColumns = None,
    output_column: Annotated[str | None, options.reading("Likewise, for the output.")] = None,
    sample_rate: options.SampleRate = None,
    time_column: options.TimeColumn = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    window_size: Annotated[int | None, _model("Samples in a frame. Chosen by length.")] = None,
    hop_size: Annotated[
        int | None,
        _model("Samples between frames. Half the window, or a quarter with learned features."),
    ] = None,
    num_stages: Annotated[int | None, _model("Hops of memory. Chosen by length.")] = None,
    max_sources: Annotated[int | None, _model("Sources for a band. Three a channel.")] = None,
    detector: Annotated[Detector | None, _model("What chooses the map. The network.")] = None,
    weights: Annotated[Path | None, _model("A file from harmonium train detector.")] = None,
    features: Annotated[
        Features | None, _model("Extra channels. The last five are learned as it runs.")
    ] = None,
    saved: Annotated[
        Path | None, _model("Go on from a file made by --save or hj.save.", "--model")
    ] = None,
    window: Annotated[
        Window | None, _model("The frames' taper. sqrt_hann, or hann with learned features.")
    ] = None,
    forgetting: Annotated[
        float | None, _model("The filter remembers 1 / (1 - this) frames. 0.999 or more.")
    ] = None,
    max_delay: Annotated[
        int | None, _model("The warp's longest delay, in samples. 4096 more than --delay.")
    ] = None,
    delay: Annotated[int | None, _model("Its first. A source that approaches needs some.")] = None,
) -> None:
    """Learn the system that turns an input into an output, and print and draw what it is."""
    report = Report(as_json)
    check_figure(figure)
    check_outputs([figure, save], [input, output, weights, saved])
    sizes = (window_size, hop_size, num_stages)
    settings = (
        *sizes,
        max_sources,
        detector,
        weights,
        features,
        window,
        forgetting,
        max_delay,
        delay,
    )
    if saved and any(x is not None for x in settings):
        raise ValueError("--model brings its own settings: leave out the other model options.")
    if weights and detector in (Detector.correlation, Detector.fixed):
        raise ValueError(f"--detector {detector} has no weights: leave out --weights.")
    if features is not Features.warp and (max_delay, delay) != (None, None):
        raise ValueError("--max-delay and --delay are the warp's: add --features warp.")
    delay = delay or 0
    max_delay = delay + _MAX_DELAY if max_delay is None else max_delay
    if not 0 <= delay <= max_delay:
        raise ValueError(f"--delay {delay} is impossible: give from 0 to --max-delay.")
    if forgetting is not None and not 0 < forgetting <= 1:
        raise ValueError(f"--forgetting {forgetting:g} is impossible: give above 0, and at most 1.")
    columns = input_column, None if output_column is None else [output_column]
    reader = options.make_reader(
        columns, sample_rate, (encoding, delimiter, decimal), report, time_column
    )
    if saved:
        model, state, expected = Saved.read(saved).harmonium()
        reader = dataclasses.replace(reader, model=expected)
    x, y = reader.stream(input, output)

    enable_compilation_cache()
    if not saved:
        state, adapt = None, features in _LEARNED
        if features is Features.wiener:
            sizes = _WIENER_SIZES if sizes == (None,) * 3 else sizes
            window = window or Window.blackman
            detector = detector or (None if weights else Detector.fixed)
        model = hj.Harmonium(
            *_choose_sizes(y, *sizes, _LEARNED_OVERLAP if adapt else 2),
            max_sources=max_sources,
            filter=None if forgetting is None else hj.filters.LeastSquaresLattice(forgetting),
            detector=_detector(detector, weights),
            features=_front_end(features, x, max_delay, delay) if features else None,
            window=str(window or (_LEARNED_WINDOW if adapt else Window.sqrt_hann)),
            adapt=adapt,
        )
    run, results, lines = run_and_draw(model, state, x, y, figure, report)
    if save:
        hj.save(save, {"model": model, "state": run.state} | describe(x, y, reader.model))
    report.finish({**results, "saved": save}, {**lines, "Figure": figure, "Saved": save})


def check_figure(figure: Path) -> None:
    if figure.suffix.lower() not in _FIGURE_FORMATS:
        raise ValueError(
            f"{figure} names no figure format: end it in {', '.join(_FIGURE_FORMATS)}."
        )


def run_and_draw(
    model: "hj.Harmonium", state: Any, x: Signal, y: Signal, figure: Path, report: Report
) -> tuple["Run", dict[str, Any], dict[str, Any]]:
    """Identifies and writes the figure. Returns the run, and its results and lines to report."""
    from harmonium_jax.cli import diagnosis, learned
    from harmonium_jax.cli.figure import write_figure
    from harmonium_jax.cli.streaming import identify_in_blocks
    from harmonium_jax.model.memory.learning import block_size

    bank, length = model.filterbank, y.num_samples
    if state is None:
        state = model.init(len(x.channel_names))
        if length < 8 * model.num_stages * bank.hop_size:
            report.notice(
                f"{length} samples are few for a memory of {model.num_stages * bank.hop_size}: "
                "lower --num-stages or --window-size, or record more."
            )
    report.notice(*diagnosis.check_inputs(x))
    run = identify_in_blocks(model, state, x, y, report.shows_progress)
    if run.invalid_samples:
        report.notice(
            f"{run.invalid_samples} samples were missing or too large, and were left out."
        )
    front_end = model.front_end(run.state) if model.adapt else None
    if run.state.learner is not None and run.state.learner.num_updates == 0:
        report.notice(
            f"The front end has learned nothing: it needs {block_size(run.state.learner)} "
            "samples in which input and output vary. Record more, lower --num-stages, or use "
            "harmonium discover."
        )
    shown = diagnosis.diagnose(model, run.state, x, y, report)
    with report.drawing(figure):
        write_figure(figure, run, x, y, front_end, shown)

    late, whole = (run.summary.modeling_error(half, over_variance=True) for half in (True, False))
    sizes = {"window_size": bank.window_size, "hop_size": bank.hop_size}
    results = {
        "input": x.name,
        "output": y.name,
        "num_samples": length,
        "sample_rate": y.sample_rate,
        "model": {**sizes, "num_stages": model.num_stages},
        "error_db": run.summary.modeling_error(second_half=True),
        "whole_error_db": run.summary.modeling_error(second_half=False),
        "error_over_variance_db": late,
        "whole_error_over_variance_db": whole,
        "figure": figure,
    }
    lines = {
        "Input": x.name,
        "Output": y.name,
        "Length": f"{length} samples" + (f" at {y.sample_rate:g} Hz" if y.sample_rate else ""),
        "Model": f"window {bank.window_size}, hop {bank.hop_size}, {model.num_stages} stages",
        "Error": "undefined, because the output's second half does not vary"
        if late is None
        else f"{late:.1f} dB over the second half, {whole:.1f} dB over the whole",
    }
    found, more_lines = learned.report(front_end, y.sample_rate)
    explained, last_lines = diagnosis.describe(shown, x, y)
    return run, results | found | explained, lines | more_lines | last_lines


def _choose_sizes(
    y: Signal, window_size: int | None, hop_size: int | None, num_stages: int | None, overlap: int
) -> tuple[int, int, int]:
    """The paper's size for rooms, made smaller until the signal has enough frames to learn from."""
    if window_size is None:
        longest = 256 if (y.sample_rate or 0) >= 32_000 else 128
        hop = 1 << (min(max(y.num_samples // 600, 4), longest).bit_length() - 1)
        window_size = overlap * (hop if hop_size is None else hop_size)
    if hop_size is None:
        hop_size = window_size // (2 if window_size % overlap else overlap)
    if num_stages is None:
        frames = y.num_samples // max(hop_size, 1)
        num_stages = 60 if frames >= 1200 else 30 if frames >= 600 else 15
    return window_size, hop_size, num_stages


def _detector(choice: Detector | None, weights: Path | None) -> Any:
    if choice is Detector.fixed:
        return hj.detectors.Fixed()
    if choice is Detector.correlation:
        return hj.detectors.Correlation()
    network = hj.detectors.PaperNetwork if choice is Detector.paper else hj.detectors.Network
    return network(weights)


def _front_end(choice: Features, x: Signal, max_delay: int, delay: int) -> Any:
    if choice is Features.warp:
        return hj.features.Warp(max_delay, delay)
    if choice is Features.curve:
        return hj.features.Curve()
    if choice is Features.carriers:
        return hj.features.Carriers(_NUM_CARRIERS)
    if choice is Features.wiener:
        return hj.features.Wiener(_WIENER_TAPS)
    peak = max(float(np.nanmax(abs(block), initial=0)) for block in x.blocks()) or 1.0
    if choice is Features.bouc_wen:  # A start that is stable for any input of this peak.
        return hj.features.BoucWen(beta=0.5 / peak, zeta=0.1 / peak)
    return (hj.features.Play if choice is Features.play else hj.features.Polynomial)(scale=peak)
