"""Traces the models with every annotation checked. The check must be set up before the import."""

import jax
import jax.numpy as jnp
import jaxtyping

CHECKER = "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))"  # Ints are floats.


def main():
    jaxtyping.install_import_hook("harmonium_jax", CHECKER)
    import harmonium_jax as hj

    def identify(model, x, y):
        state = hj.identify(model, x, y).state
        return hj.simulate(model, state, x), model.taps(state), model.step(state, x[:4], y[:4])

    x, y = jnp.zeros((50, 2)), jnp.zeros(50)
    filters, detectors, features = hj.filters, hj.detectors, hj.features
    front_end = features.Stack(
        features.Chain(features.Polynomial(2), features.Play()),
        features.BoucWen(),
        features.Wiener(3),
        features.Recurrent(),
    )
    for settings in (
        {},
        {"filter": filters.KalmanLattice(), "detector": detectors.Correlation()},
        {"filter": filters.Kalman(), "detector": detectors.PaperNetwork()},
        {"filter": filters.DiagonalKalman(), "detector": detectors.Fixed(), "features": front_end},
    ):
        jax.eval_shape(identify, hj.Harmonium(12, 4, 5, max_sources=3, **settings), x, y)
    for filter in filters.ParallelLattice(), filters.BlockLeastSquares(), filters.NLMS():
        jax.eval_shape(identify, hj.Harmonium(12, 4, 5, filter=filter), x, y)
        jax.eval_shape(hj.Layer.__call__, hj.Layer(12, 4, 5, filter=filter), x, y)
    jax.eval_shape(hj.EchoCanceller(24_000).run, x, jnp.zeros((50, 3)))
    jax.eval_shape(hj.EchoCanceller(8_000).run, y, y)


if __name__ == "__main__":
    main()
