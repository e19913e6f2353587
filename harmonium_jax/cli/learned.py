"""What a front end has learned, as the command reports it."""

from typing import Any

import numpy as np

from harmonium_jax.features import BoucWen, Carriers, FrontEnd, Warp
from harmonium_jax.features.adapting import parts_of_kind


def carrier_frequencies(front_end: FrontEnd | None, sample_rate: float | None) -> list[float]:
    """Of those found, in hertz, or in cycles per sample if there is no rate."""
    parts = parts_of_kind(front_end, Carriers)
    found = (value for part in parts for value in np.asarray(part.hertz(sample_rate or 1)))
    return sorted(float(value) for value in found if value > 0)


def describe_carriers(frequencies: list[float], sample_rate: float | None) -> str:
    if not frequencies:
        return "none found"
    numbers = ", ".join(f"{value:.6g}" for value in frequencies)
    return f"{numbers} {'Hz' if sample_rate else 'cycles per sample'}"


def report(
    front_end: FrontEnd | None, sample_rate: float | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The results for JSON, and the lines for people."""
    results: dict[str, Any] = {}
    lines = {}
    if parts_of_kind(front_end, Carriers):
        results["carriers"] = carrier_frequencies(front_end, sample_rate)
        lines["Carriers"] = describe_carriers(results["carriers"], sample_rate)
    for part in parts_of_kind(front_end, BoucWen)[:1]:
        values = {name: float(getattr(part, name)) for name in ("alpha", "beta", "zeta", "mu")}
        results["bouc_wen"] = values
        lines["Bouc-Wen"] = ", ".join(f"{name} {value:.4g}" for name, value in values.items())
    for part in parts_of_kind(front_end, Warp)[:1]:
        results["warp"] = {"rate": float(part.rate), "delay": float(part.delay)}
        lines["Warp"] = f"{1e6 * float(part.rate):.1f} ppm" if part.rate else "none found"
    return results, lines
