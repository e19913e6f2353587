"""How close a simulation is to what was measured."""

from collections.abc import Sequence

import numpy as np

from harmonium_jax.cli.report import decibels


def score(measured: Sequence[np.ndarray], simulated: Sequence[np.ndarray]) -> tuple[dict, str]:
    """Free-run errors for a script, and for a person. Outputs count alike in the decibels.

    A record may begin with a transient, so it is also scored without its first tenth.
    """
    results = {}
    for prefix, divisor in (("", np.inf), ("settled_", 10)):
        y, estimate = (
            np.concatenate([s[int(len(s) / divisor) :] for s in signals], dtype=float)
            for signals in (measured, simulated)
        )
        squares = np.ma.masked_where(np.isnan(y), (y - estimate) ** 2).mean(axis=0).filled(np.nan)
        variances = np.ma.masked_invalid(y).var(axis=0).filled(0)
        ratio = np.mean(squares / variances) if variances.all() else 0
        results[f"{prefix}error_db"] = decibels(max(float(ratio), 1e-30), float(variances.all()))
        results[f"{prefix}rms_error"] = float(np.sqrt(np.mean(squares)))

    def text(prefix: str) -> str:
        level = results[f"{prefix}error_db"]
        return f"RMS {results[f'{prefix}rms_error']:.3g}" + (
            f" ({level:.1f} dB)" if level is not None else ""
        )

    return results, f"{text('')}; after the first tenth, {text('settled_')}"
