"""Which branches can be told from noise: stepwise regression, judged on unseen samples."""

from collections.abc import Sequence

from harmonium_jax.explanation.regression import Branch, Fit

FAINTEST = 1e-6  # Of the target. Below it lie the errors of the front ends' own arithmetic.
_SCORE = 3.5  # Standard errors.
_FIRST_STEPS, _PROMISING = 6, 1.5  # A solve is finished only if so few steps give such a score.
_LEAST_SHARE = 0.005  # Of what is left. So little could be the trace of any slight misfit.
_WORTH_SAYING = 0.15  # The share of what is left that a finding must explain,
AUDIBLE = 1e-5  # and the share of the target.
_SETTLED = 0.5  # A fit is repeated while it leaves less than this share of the noise it assumed.


def real_gain(larger: Fit, smaller: Fit) -> float:
    """What the larger fit adds, or zero if that could be chance."""
    gain, score = larger.gain_over(smaller)
    return gain if score > _SCORE and gain > max(FAINTEST, _LEAST_SHARE * smaller.noise) else 0.0


def matters(gain: float, fit: Fit) -> bool:
    return gain > max(_WORTH_SAYING * fit.noise, AUDIBLE)


def extend(fit: Fit, branch: Branch) -> tuple[Fit, float]:
    """The fit with one more branch, and its real gain.

    That must be the branch's own work, and not that of more steps on a hard solve.
    """
    larger = fit.refit([*fit.taps, branch], steps=_FIRST_STEPS)
    if larger.gain_over(fit)[1] < _PROMISING:
        return larger, 0.0
    larger = larger.refit(list(larger.taps), fit.noise)
    gain = real_gain(larger, fit)
    return larger, gain if gain and larger.power(branch) > gain / 2 else 0.0


def settle(fit: Fit, assumed: float) -> Fit:
    """The fit under the ridge that its own noise calls for, and not the `assumed` noise."""
    while fit.noise < _SETTLED * assumed:
        fit, assumed = fit.refit(list(fit.taps)), fit.noise
    return fit


def forward(fit: Fit, candidates: Sequence[Branch]) -> tuple[Fit, dict[Branch, float]]:
    """Adds the candidates that gain something, in order, and returns what each gained.

    One that failed is tried again once much of the error that hid it has gone.
    """
    gains, failed_at = {}, dict.fromkeys(candidates, float("inf"))
    while waiting := [each for each, noise in failed_at.items() if fit.noise < _SETTLED * noise]:
        for branch in waiting:
            larger, gain = extend(fit, branch)
            if gain:
                fit, gains[branch] = settle(larger, fit.noise), gain
                del failed_at[branch]
            else:
                failed_at[branch] = fit.noise
    return fit, gains


def backward(fit: Fit, suspects: Sequence[Branch]) -> Fit:
    """Drops the suspects that add nothing to the rest."""
    for branch in suspects:
        smaller = fit.refit([each for each in fit.taps if each is not branch])
        if not real_gain(fit, smaller):
            fit = smaller
    return fit
