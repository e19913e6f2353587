import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import harmonium_jax as hj
from harmonium_jax import plot

RATE = 16_000
TONE = np.sin(2 * np.pi * 3000 * np.arange(RATE) / RATE)
MODEL = hj.Harmonium(4, 2, 2, detector=hj.detectors.Fixed())
CALLS = {
    "curve": (hj.features.Play(),),
    "explanation": (hj.explain(MODEL, MODEL.init(), TONE[:500], TONE[:500]),),
    "response": (MODEL, MODEL.init()),
    "dependency_map": (np.ones((2, 4, 8)),),
    "taps": (np.ones((4, 8, 2), complex),),
    "error": (TONE, TONE),
    "spectrograms": (TONE, TONE),
    "hysteresis": (TONE, TONE, TONE),
    "training_curves": ([3.0, 2.0],),
}


@pytest.fixture
def ax():
    return Figure().subplots()


def brightest(ax):
    """Where, in the units of the axes, the image is largest."""
    values, (left, right, bottom, top) = ax.images[0].get_array(), ax.images[0].get_extent()
    row, column = (np.array(np.unravel_index(values.argmax(), values.shape)) + 0.5) / values.shape
    return left + column * (right - left), bottom + row * (top - bottom)


# `discovery` draws a whole page, and is tested with the command.
@pytest.mark.parametrize("name", sorted(set(plot.__all__) - {"discovery"}))
def test_each_figure_draws_on_the_given_axes_or_on_new_ones(name, ax):
    assert getattr(plot, name)(*CALLS[name], ax=ax) is ax
    new = getattr(plot, name)(*CALLS[name])
    pyplot.close(new.figure)
    assert new is not ax
    assert ax.has_data() and new.has_data()


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ({"stage": 0}, (1250, 1750)),
        ({"stage": 1, "channel": 0}, (-750, 2750)),
        ({"channel": 1}, (250, 7750)),
        ({}, (1250, 1750)),
    ],
)
def test_the_map_puts_each_bin_at_its_frequency(ax, choice, expected):
    strengths = np.zeros((2, 16, 64))
    strengths[0, 3, 2], strengths[1, 5, 30], strengths[:, 15, 32] = 1, 0.95, 0.9
    assert brightest(plot.dependency_map(strengths, sample_rate=RATE, ax=ax, **choice)) == expected


def test_a_faint_map_is_drawn_faint(ax):
    assert plot.dependency_map(np.full((2, 4, 8), 1e-3), ax=ax).images[0].get_clim() == (0, 1)


@pytest.mark.parametrize(("band", "frequency"), [(None, 1750), (3, -250)])
def test_a_tap_is_drawn_at_its_lag_and_gain(ax, band, frequency):
    coefficients = np.zeros((16, 32, 8), complex)
    coefficients[3, 31, 5] = 0.1j
    plot.taps(coefficients, sample_rate=RATE, band=band, ax=ax)
    assert brightest(ax) == (5, frequency)
    assert ax.images[0].get_array().max() == pytest.approx(-20)


def test_the_error_follows_time_and_is_blank_in_silence(ax):
    y = np.r_[TONE, np.zeros(RATE), TONE, TONE]
    plot.error(y, y * np.repeat([1, 1, 0.1, 0.01], RATE), sample_rate=RATE, ax=ax)
    levels = np.interp([0.5, 1.5, 2.5, 3.5], *ax.lines[0].get_data())
    np.testing.assert_allclose(levels, [0, np.nan, -20, -40], atol=1e-3)


def test_the_spectrograms_share_a_scale_with_before_on_top(ax):
    plot.spectrograms(TONE, TONE / 100, sample_rate=RATE, ax=ax)
    assert brightest(ax)[1] == pytest.approx(RATE / 2 + 3000, abs=30)
    after, before = np.split(ax.images[0].get_array(), 2)
    assert (before.max(), after.max()) == pytest.approx((0, -40), abs=1e-3)


def test_names_stay_text(ax):
    names = [r"$\broken{$", "_private"]
    plot.training_curves(dict.fromkeys(names, (2, 1)), ax=ax)
    plot.dependency_map(np.ones((1, 4, 16)), channel_names=names, ax=ax)
    ax.figure.savefig(io.BytesIO())  # Fails if the first name is parsed as mathematics.
    assert [text.get_text() for text in ax.get_legend().get_texts()] == names


def test_wrong_arguments_are_named(ax):
    with pytest.raises(ValueError, match="strengths has shape"):
        plot.dependency_map(np.ones((4, 8)), ax=ax)
    with pytest.raises(ValueError, match="stage=2 is out of range"):
        plot.dependency_map(np.ones((2, 4, 8)), stage=2, ax=ax)
    with pytest.raises(ValueError, match="y has 3 samples and error has 2"):
        plot.error([1, 2, 3], [1, 2], ax=ax)
