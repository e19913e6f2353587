"""Where training starts for a system that saturates hard, such as an overdriven amplifier.

From a straight curve, training does not find a steep one. So these start steep, each stage with a
high-pass filter like a coupling capacitor's, which lets a lopsided curve shift the next one's bias.
"""

from collections.abc import Iterator

import numpy as np

from harmonium_jax.discovery.blocks import sections
from harmonium_jax.discovery.blocks.base import Block
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.estimation.fit import Fit
from harmonium_jax.discovery.linear.poles import spread_sections
from harmonium_jax.discovery.structures.base import Context, Structure
from harmonium_jax.discovery.structures.curve import CurveBlock

_DISTORTED = -10.0  # In dB. If the linear model is better, nothing saturates hard.
_ROUGH = -25.0  # In dB. One inner curve that does no better may stand for several.
_KNOTS = 9
# For each stage: its corner over the input's median frequency, and where it saturates, in standard
# deviations of its own input.
_ONE_STAGE = ((4.0, 0.25),)
_THREE_STAGES = ((4.0, 2.0), (0.4, 0.7), (0.12, 0.4))
# In radians a sample. It keeps each corner well below the Nyquist frequency.
_HIGHEST_MEDIAN = 0.05
# A stage's other pole, and the share of the bass that it takes out.
_FAST_POLE, _BASS_CUT = 0.7, 0.9
_LOPSIDED = 0.3  # Each curve's bias, in units of its level. The sign alternates.


def _one_stage(context: Context, leader: Fit) -> Iterator[Cascade]:
    if _is_distorted(context):
        yield _stages(_ONE_STAGE, context)


def _three_stages(context: Context, leader: Fit) -> Iterator[Cascade]:
    is_rough = leader.cascade.structure == ("inner curve",) and leader.error > _ROUGH
    if is_rough and _is_distorted(context):
        yield _stages(_THREE_STAGES, context)


def _is_distorted(context: Context) -> bool:
    """A short log could not validate so steep a curve."""
    is_possible = len(context.inputs[0]) == 1 and not context.records.is_short
    return is_possible and context.linear.best.error > _DISTORTED


def _stages(plan: tuple[tuple[float, float], ...], context: Context) -> Cascade:
    middle = min(spread_sections(context.inputs, 1)[0, 0], _HIGHEST_MEDIAN)
    blocks: list[Block] = []
    for index, (corner, level) in enumerate(plan):
        section = sections.from_poles(np.array([1 - corner * middle, _FAST_POLE]))[0]
        high_pass = FilterBlock.identity(1).with_taps(0, 1).with_section(section)
        blocks.append(high_pass.with_gains(np.array([[[1, 0, -_BASS_CUT, 0]]])))
        x = np.concatenate(Cascade(tuple(blocks)).signals(context.segments), axis=1)
        blocks.append(_saturation(x, level * (x.std() + 1e-30), _LOPSIDED * (-1) ** index))
    return context.with_best_filter(*blocks)


def _saturation(x: np.ndarray, level: float, bias: float) -> CurveBlock:
    reach = np.arcsinh(np.abs(x).max() / level + 1)
    knots = level * np.sinh(np.linspace(-reach, reach, _KNOTS))
    return CurveBlock.at(knots[None], lambda x: np.tanh(x / level + bias) - np.tanh(bias))


STEEP_CURVES = Structure("inner curve", 1.8, _one_stage, _three_stages, cost=2)
