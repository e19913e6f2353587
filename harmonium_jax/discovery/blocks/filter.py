"""The linear block: a delay, and then taps, second-order sections and integrators side by side."""

import dataclasses
import functools
from typing import Self

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal
from jaxtyping import Float

from harmonium_jax.discovery.blocks import sections
from harmonium_jax.discovery.blocks.base import (
    Block,
    Key,
    Places,
    Rows,
    Vector,
    align,
    flatten,
    split_like,
)
from harmonium_jax.discovery.blocks.sections import Sections
from harmonium_jax.discovery.data.intake import Signal, shift
from harmonium_jax.discovery.data.records import Segment
from harmonium_jax.features.linear import Linear

PRECISION = 0.1  # Signals have unit variance, so weights are expected to be within about ± 3.
_SPECTRUM = 256  # Samples in each piece of the input's spectrum.
_WEAK = 1e-3  # Of the mean power.
_LOW = 0.1  # Radians a sample. Slower poles hold offsets and drifts, which inputs do excite.
_CALM = 0.05  # How far inside the unit circle an idle pole is put.
_DEAD = 1e-2  # A mode that falls to this in one sample is not run backwards.
_NEGLIGIBLE = 1e-10  # Of a response's peak. It is cut there.
_MAIN = 256  # Samples after the last tap, which show where most of a response lies.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class FilterBlock(Block):
    """Each output is a weighted sum of `basis`, plus one of `transients` for each segment.

    The basis is: for each input its taps, its sections' two states and its running sums; and then
    a constant and its running sums, which take up an offset in front of an integrator.
    """

    is_linear = True

    weights: Float[np.ndarray, "outputs basis"]
    sections: Sections
    num_inputs: int
    num_taps: int
    delay: int = 0
    tap_precision: Float[np.ndarray, " taps"] | float = PRECISION
    margins: Float[np.ndarray, " sections"] | float = 0.0

    @classmethod
    def identity(cls, channels: int) -> Self:
        weights = np.eye(channels, channels + 1)
        return cls(weights=weights, sections=np.zeros((0, 2)), num_inputs=channels, num_taps=1)

    @classmethod
    def integrator(cls, gains: Vector) -> Self:
        """Each channel's running sum, times its gain."""
        weights = np.pad(np.kron(np.diag(gains), [0, 1]), [(0, 0), (0, 2)])
        return cls.identity(len(gains)).replace(weights=weights, integrators=1)

    @property
    def order(self) -> int:
        return self.sections.size + self.integrators

    @property
    def gains(self) -> Float[np.ndarray, "outputs inputs taps_and_order"]:
        return self.weights[:, : -1 - self.integrators].reshape(
            len(self.weights), self.num_inputs, -1
        )

    @property
    def offsets(self) -> Float[np.ndarray, "outputs constants"]:
        return self.weights[:, -1 - self.integrators :]

    @property
    def parameters(self) -> Vector:
        return flatten(self.weights, self.sections)

    @property
    def start_size(self) -> int:
        return len(self.weights) * self.order

    @property
    def has_memory(self) -> bool:
        return self.num_taps + self.order > 1

    @property
    def lags(self) -> tuple[int, int]:
        return self.delay, self.delay + self.num_taps - 1

    @property
    def work(self) -> float:
        return 2 * (self.num_inputs + len(self.weights)) + self.order

    def without_idle_poles(self, x: Signal) -> Self:
        """Damps the poles that ring where `x` has no power.

        The data cannot show such ringing, but a new record's abrupt start sets it off.
        """
        size = min(_SPECTRUM, x.shape[1])
        frequencies, power = scipy.signal.welch(
            x, 2 * np.pi, "blackmanharris", size, average="median"
        )
        poles, power = sections.to_poles(self.sections), power.sum(axis=0)
        angles = np.abs(np.angle(poles))
        is_idle = (np.interp(angles, frequencies, power) < _WEAK * power.mean()) & (angles > _LOW)
        is_idle = (is_idle & (np.abs(poles) > 1 - _CALM / 4)).any(axis=1)
        damped = self.replace(margins=np.maximum(_CALM * is_idle, self.margins))
        return damped.with_parameters(self.parameters)

    @property
    def time_constant(self) -> float:
        distances = np.abs(1 - sections.to_poles(self.sections))
        return np.inf if self.integrators else 1 / distances.min(initial=np.inf)

    def with_parameters(self, values: Vector) -> Self:
        weights, poles = split_like(values, self.weights, self.sections)
        return self.replace(weights=weights, sections=sections.stabilize(poles, self.margins))

    def with_gains(self, gains: np.ndarray, **changes: object) -> Self:
        weights = np.concatenate([gains.reshape(len(gains), -1), self.offsets], axis=1)
        return self.replace(weights=weights, **changes)

    def with_taps(self, before: int, after: int) -> Self:
        """Adds taps at either end, or drops them where the number is negative."""
        response = self.response(self.num_taps + abs(before))
        taps, modes = np.split(self.gains, [self.num_taps], axis=2)
        if before:  # The modes start with the first tap, so they move with it.
            matrix = np.eye(self.order) + self._state_space()[0]
            if before > 0:
                matrix = np.linalg.pinv(matrix, _DEAD)
            modes = modes @ np.linalg.matrix_power(matrix, abs(before))
        count = self.num_taps + before
        moved = self.with_gains(
            np.concatenate([np.zeros((*taps.shape[:2], count)), modes], axis=2), num_taps=count
        )
        response = np.pad(response, [(0, 0), (0, 0), (max(before, 0), 0)])[..., max(-before, 0) :]
        taps = response[..., :count] - moved.response(count)
        taps = np.pad(taps, [(0, 0), (0, 0), (0, max(after, 0))])[..., : count + after]
        changes = {"num_taps": count + after, "delay": self.delay - before}
        return self.with_gains(np.concatenate([taps, modes], 2), tap_precision=PRECISION, **changes)

    def with_section(self, section: np.ndarray) -> Self:
        """Adds a section that has no weight yet."""
        place = [self.sections.size] * 2
        return self.with_gains(
            np.insert(self.gains, np.add(place, self.num_taps), 0, axis=2),
            sections=np.vstack([self.sections, section]),
            starts=self.map_starts(
                lambda start: np.insert(start.reshape(len(self.weights), -1), place, 0, axis=1)
            ),
        )

    def prior(self) -> np.ndarray:
        gains = np.full(self.gains.shape, PRECISION)
        gains[..., : self.num_taps] = self.tap_precision
        weights = np.concatenate([gains.reshape(len(gains), -1), 0 * self.offsets], axis=1)
        return np.diag(flatten(weights, 0 * self.sections))

    def basis(self, x: Signal) -> Float[np.ndarray, "basis samples"]:
        ahead, x = max(-self.delay, 0), shift(x, max(self.delay, 0))
        length, x = x.shape[1] + ahead, np.pad(x, [(0, 0), (0, ahead)])
        basis = np.empty((self.weights.shape[1], length))
        each = basis[: -1 - self.integrators].reshape(len(x), -1, length)
        padded = np.pad(x, [(0, 0), (self.num_taps - 1, 0)])
        delayed = np.lib.stride_tricks.sliding_window_view(padded, length, 1)
        each[:, : self.num_taps] = delayed[:, ::-1]
        for index, section in enumerate(self.sections):
            first = self.num_taps + 2 * index
            each[:, first : first + 2] = sections.respond(section, x).swapaxes(0, 1)
        for index in range(-self.integrators, 0):
            each[:, index] = x = _running_sum(x)
        basis[-1 - self.integrators :, ahead:] = _ramps(1 + self.integrators, length - ahead)
        return basis[:, ahead:]

    def transients(self, length: int) -> Float[np.ndarray, "order samples"]:
        rings = (sections.ring(section, length) for section in self.sections)
        return np.concatenate([*rings, _ramps(self.integrators, length)])

    def response(self, length: int) -> Float[np.ndarray, "outputs inputs samples"]:
        """The impulse response, from the first tap on."""
        return self._response(self.transients(length))

    def main_response(self) -> Float[np.ndarray, "outputs inputs samples"]:
        return self.response(self.num_taps + _MAIN)

    def run(self, x: Signal, key: Key) -> Signal:
        length = x.shape[1]
        transients, spectra, size = self._prepare(length)
        mixed = np.einsum("oif,if->of", spectra, scipy.fft.rfft(x, size))
        output = self._delayed(scipy.fft.irfft(mixed, size), length)
        output += self.start(key).reshape(len(output), -1) @ transients
        return output + self.offsets @ _ramps(1 + self.integrators, length)

    def differentiate(
        self, x: Signal, key: Key, upstream: list[Rows], places: Places
    ) -> tuple[Signal, list[Rows]]:
        outputs, length = len(self.weights), x.shape[1]
        transients, starts = self._prepare(length)[0], self.start(key).reshape(outputs, -1)
        parts = [
            [passed, Rows(indices, transients)]
            for passed, indices in zip(
                self._pass(upstream), places.start.reshape(outputs, -1), strict=True
            )
        ]
        if places.parameters is not None:
            basis = self.basis(x)
            own, poles = split_like(places.parameters, self.weights, self.sections)
            by_poles = self._by_poles(basis, transients, starts)
            for part, indices, values in zip(parts, own, by_poles, strict=True):
                part += [Rows(indices, basis), Rows(poles.ravel(), values)]
        return self.run(x, key), [Rows.join(*part) for part in parts]

    def realize(self, key: Key) -> tuple[np.ndarray, ...]:
        """`Linear`'s dynamics, weights, readout and drift, and its state at a segment's start."""
        matrix, vector = self._state_space()
        outputs, count = len(self.weights), self.sections.size
        drift = np.pad(self.offsets[:, 1:], [(0, 0), (count, 0)])
        start = (
            self.start(key).reshape(outputs, -1)
            / np.r_[self.sections[:, 0].repeat(2), np.ones(self.integrators)]
        )
        return matrix.T, self.gains[..., self.num_taps :].swapaxes(1, 2), vector, drift, start

    def export(self, rest: Vector, first: Segment, lateness: int) -> tuple[Linear, Vector]:
        """It starts in balance, or as the first record did if a mode is very slow."""
        dynamics, weights, readout, drift, start = self.realize(first.key)
        radius = np.abs(sections.to_poles(self.sections)).max(initial=0)
        if not first.remembers(1 / (1 - radius)):
            modes = slice(self.sections.size)
            start[:, modes] = -np.linalg.solve(dynamics[modes, modes], (weights @ rest).T[modes]).T
        taps, bias = self.gains[..., : self.num_taps], self.offsets[:, 0]
        part = Linear(
            taps,
            bias,
            dynamics=dynamics,
            gains=weights,
            readout=readout,
            drift=drift,
            rest=rest,
            start=start,
        )
        return part, bias + taps.sum(axis=2) @ rest + start @ readout

    def describe(self) -> str:
        sizes = {"pole": self.sections.size, "tap": self.num_taps, "integrator": self.integrators}
        named = (f"{n} {name}{'s' * (n > 1)}" for name, n in sizes.items() if n)
        return f"filter ({', '.join(named)})"

    def _state_space(self) -> tuple[np.ndarray, np.ndarray]:
        matrix, vector = sections.state_space(self.sections)
        matrix = scipy.linalg.block_diag(matrix, np.eye(self.integrators, k=-1))
        return matrix, np.r_[vector, np.eye(1, self.integrators)[0]]

    def _response(self, transients: np.ndarray) -> np.ndarray:
        scales = np.r_[self.sections[:, 0].repeat(2), np.ones(self.integrators)]
        response = shift((self.gains[..., self.num_taps :] * scales) @ transients, 1)
        count = min(self.num_taps, transients.shape[1])
        response[..., :count] += self.gains[..., :count]
        return response

    @functools.cached_property
    def _prepared(self) -> dict[int, tuple[np.ndarray, np.ndarray, int]]:
        return {}

    def _prepare(self, length: int) -> tuple[np.ndarray, np.ndarray, int]:
        """The transients, the response's spectrum and its size, which like segments share."""
        if length not in self._prepared:
            transients = self.transients(length)
            response = self._response(transients)
            sizes = np.abs(response).max(axis=(0, 1))
            reach = 1 + np.flatnonzero(~(sizes < _NEGLIGIBLE * sizes.max()))[-1]
            size = scipy.fft.next_fast_len(length + int(reach) + abs(self.delay), real=True)
            self._prepared.clear()
            self._prepared[length] = transients, scipy.fft.rfft(response, size), size
        return self._prepared[length]

    def _delayed(self, signals: np.ndarray, length: int) -> np.ndarray:
        return shift(signals[:, max(-self.delay, 0) :][:, :length], max(self.delay, 0))

    def _pass(self, upstream: list[Rows]) -> list[Rows]:
        """The input's derivatives, filtered."""
        length = upstream[0].values.shape[1]
        (indices, positions), (_, spectra, size) = align(upstream), self._prepare(length)
        inputs = [scipy.fft.rfft(rows.values, size) for rows in upstream]
        passed = []
        for responses in spectra:
            mixed = np.zeros((len(indices), size // 2 + 1), complex)
            for position, values, response in zip(positions, inputs, responses, strict=True):
                mixed[position] += values * response
            passed.append(Rows(indices, self._delayed(scipy.fft.irfft(mixed, size), length)))
        return passed

    def _by_poles(
        self, basis: np.ndarray, transients: np.ndarray, starts: np.ndarray
    ) -> np.ndarray:
        """(outputs, 2 sections, samples): the derivatives by each section's ω and damping."""
        each = basis[: -1 - self.integrators].reshape(self.num_inputs, -1, basis.shape[1])
        rows = np.empty((len(self.weights), self.sections.size, basis.shape[1]))
        for index, section in enumerate(self.sections):
            low, band = (
                self.gains[..., self.num_taps + k] @ each[:, self.num_taps + k]
                for k in (2 * index, 2 * index + 1)
            )
            free_low, free_band = (
                starts[:, k, None] * transients[k] for k in (2 * index, 2 * index + 1)
            )
            again = sections.respond(section, low + band + free_low + free_band)
            rows[:, 2 * index] = (2 * low + band + free_low - 2 * again[0]) / section[0]
            rows[:, 2 * index + 1] = -again[1] / section[0]
        return rows


def _running_sum(x: np.ndarray) -> np.ndarray:
    return np.cumsum(x, axis=-1) - x


def _ramps(count: int, length: int) -> Float[np.ndarray, "count samples"]:
    """A constant, its running sum, and so on."""
    ramps = np.ones((count, length))
    for index in range(1, count):
        ramps[index] = _running_sum(ramps[index - 1])
    return ramps
