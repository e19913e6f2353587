"""Training what stands before an integrator on the output's changes, so that no error adds up."""

import numpy as np

from harmonium_jax.discovery.blocks.base import Vector
from harmonium_jax.discovery.blocks.cascade import Cascade
from harmonium_jax.discovery.blocks.filter import FilterBlock
from harmonium_jax.discovery.data.records import PADDING, PLAIN, Segment


def changes(segments: list[Segment]) -> tuple[list[Segment], Vector]:
    """The segments with each output's changes, over their spread; and that spread."""
    steps = [np.diff(each.y[:, :-PADDING]) for each in segments]
    spread = np.hstack(steps).std(axis=1) + 1e-30
    ys = (np.pad(each / spread[:, None], [(0, 0), (0, PADDING + 1)], "edge") for each in steps)
    return [w.replace(y=y, whitening=PLAIN) for w, y in zip(segments, ys, strict=True)], spread


def integrated(front: Cascade, spread: Vector, segments: list[Segment]) -> Cascade:
    """A model of the `changes`, and their integrator. Each start makes the mean error zero."""
    integrator = FilterBlock.integrator(spread)
    cascade = Cascade((*front.blocks, integrator))
    starts = {
        each.key: np.ma.array(each.y - cascade.run(each), mask=~each.settled(0)).mean(1).filled(0)
        for each in segments
    }
    return Cascade((*front.blocks, integrator.replace(starts=starts)))
