"""Each operation that a user's step may hold, in C against JAX."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback

import harmonium_jax as hj
from benchmarks.compiled import Compiled
from harmonium_jax.export import parameters
from tests.export import programs

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(12, 24)).astype(np.float32)
SPECIAL = [np.nan, np.inf, -np.inf, 0, 1, -1, 0.5, 2.5, 1e-6, 3e9, -3e9, 88, 95, -80, -200, 1e-30]
WHOLE = [0, 1, -1, 5, -7, 31, 32, 2**31 - 1, -(2**31)]
WEIGHTS = RANDOM.normal(size=(24, 19)).astype(np.float32)
SOLVERS = (
    jnp.linalg.solve,
    lambda a, b: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(a), b),
    lambda a, b: jax.scipy.sparse.linalg.cg(a, b, tol=1e-7)[0],
)


def grid(x):
    return x.reshape(2, 3, 4)


def indices(x):
    """Some are out of range, and some repeat."""
    return (4 * x[:6]).astype(int)


def waves(x):
    return x[:12] + 1j * x[12:]


def convolve(x):
    options = {"feature_group_count": 2, "rhs_dilation": (2, 1)}
    return lax.conv_general_dilated(
        grid(x)[None], x[:16].reshape(4, 1, 2, 2), (1, 2), "SAME", **options
    )


def halve(x):
    return lax.while_loop(lambda c: abs(c[0]) > 0.1, lambda c: (c[0] / 2, c[1] + 1), (x, 0))


def swap(x):
    def step(carry, row):
        return (carry[1], carry[0][::-1] + row), carry[0] * row

    return lax.scan(step, (x[:4], x[4:8]), x.reshape(6, 4), reverse=True)


def update_and_keep(x):
    y = 2 * x
    new = lax.cond(x[0] > 0, lambda: y.at[indices(x)[1]].set(7), lambda: y)
    return new, y, lax.dynamic_update_slice(y, y[3:9], indices(x)[:1])


ARRAYS = {
    "views": lambda x: (grid(x).T[::-1, 1:].ravel(), jnp.sin(grid(x))[:, ::2, ::-3].reshape(2, 4)),
    "joins": lambda x: (jnp.stack(jnp.split(x, 3), 1), jnp.tile(x[:3], (2, 2)), jnp.roll(x, 5)),
    "pads": lambda x: [
        lax.pad(grid(x), x[0], margins)
        for margins in ([(1, 0, 0), (-1, 2, 0), (0, 1, 0)], [(0, 0, 1), (-3, 1, 1), (2, -2, 2)])
    ],
    "empty": lambda x: (x[:0].sum(), jnp.append(x[:0], x[:2]), jnp.pad(x[:0], 1), x[:0] @ x[:0]),
    "reductions": lambda x: [
        reduce(jnp.outer(x[:19], x), axis)
        for reduce in (jnp.sum, jnp.max, jnp.argmin)
        for axis in (0, 1, None)
    ],
    "more reductions": lambda x: (x.prod(), (x > 2).any(), (x > -2).all(), x.var(), x[:1].sum()),
    "products": lambda x: (
        x @ WEIGHTS,
        WEIGHTS @ x[:19],
        jnp.einsum("abc,adc->dab", grid(x), grid(x**2)),
        jnp.einsum("abc,cba->b", grid(x), x.reshape(4, 3, 2)),
    ),
    "running": lambda x: (x.cumsum(), lax.cummax(grid(x), 1, reverse=True), x[:5].cumprod()),
    "gathers": lambda x: (
        x[indices(x)],
        grid(x)[:, indices(x), indices(x)[::-1]],
        jnp.take(grid(x), indices(x), 2, fill_value=9),
        jnp.take_along_axis(x.reshape(6, 4), indices(x)[:, None], 1, mode="clip"),
        jax.vmap(lambda row, i: lax.dynamic_slice(row, (i,), (2,)))(x.reshape(6, 4), indices(x)),
    ),
    "scatters": lambda x: (
        x[:4].at[indices(x)].add(x[6:12]),
        grid(x).at[:, indices(x)].max(0.3, mode="clip"),
        x.at[::3].multiply(x[1::3]),
        update_and_keep(x),
    ),
    "tables": lambda x: (jnp.interp(x, np.linspace(-1, 1, 19), WEIGHTS[0]), jnp.polyval(x[:4], x)),
    "order": lambda x: (jnp.median(x[:5]), jnp.argsort(x.round()), jnp.sort(grid(x), 1)),
    "largest": lambda x: lax.top_k(abs(x).round().reshape(2, 12), 3),
    "convolutions": lambda x: (jnp.convolve(x, x[:5]), convolve(x)),
    "transforms": lambda x: (
        [jnp.fft.rfft(x, size) for size in (7, 53, 96)],
        [jnp.fft.irfft(waves(x), size) for size in (22, 23)],
        jnp.fft.ifft2(grid(x)),
        jnp.fft.irfft2(jnp.fft.rfft2(grid(x))),
    ),
    "complex": lambda x: [
        function(waves(x))
        for function in (jnp.exp, jnp.log, jnp.sqrt, abs, jnp.angle, jnp.conj, jnp.cumsum)
    ],
    "roots near the cut": lambda x: jnp.sqrt(lax.complex(-1e8 * x * x, x)),
    "complex algebra": lambda x: (waves(x) ** 3 / waves(-x[::-1]), waves(x) @ waves(x[::-1])),
    "loops": lambda x: (jax.vmap(halve)(x), swap(x), lax.associative_scan(jnp.add, x)),
    "branches": lambda x: (
        lax.switch(indices(x)[0], [jnp.sin, jnp.cos, lambda x: x], x),
        lax.select_n(indices(x) % 3, x[:6], x[6:12], x[12:18]),
    ),
    "networks": lambda x: [
        function(x)
        for function in (jax.nn.gelu, jax.nn.softplus, jax.nn.softmax, jax.nn.elu, jax.nn.relu)
    ],
    "others": lambda x: (jnp.sinc(x), jnp.log2(x * x), jnp.arcsin(jnp.tanh(x) / 2), x // 0.3),
    "gradients": lambda x: jax.grad(lambda x: jnp.tanh(x[indices(x)] @ x[:6]) + x.max())(x),
    "solves": lambda x: [
        solve(jnp.outer(x[:3], x[:3]) + jnp.diag(1 + x[3:6] ** 2), x[6:9]) for solve in SOLVERS
    ],
    "pivots": lambda x: jnp.linalg.inv(x[:16].reshape(4, 4) + 5 * np.eye(4)[::-1]),
    "types of products": lambda x: (
        (x > 0) @ (x > -1),
        lax.dot(*[(40 * x).astype("int8")] * 2, preferred_element_type="int32"),
        lax.dot(x.astype("int32"), x),
    ),
    "only a message": lambda x: (
        lax.cond(x[0] > 0, lambda: jax.debug.callback(int), lambda: None),
        x,
    ),
    "no factor": lambda x: jnp.linalg.cholesky(jnp.diag(x[:2] ** 2 * np.array([1, -1]))),
    "platforms": lambda x: [
        lax.platform_dependent(x, tpu=jnp.tan, cpu=cpu, default=jnp.cos)
        for cpu in (jnp.sin, lambda x: jnp.cos(x) + 0 * lax.lgamma(x * x + 1))
    ],
    "parameters alone": lambda x: jnp.linalg.eigvalsh(WEIGHTS[:2, :2]) * x[:2],
}
UNARY = "exp log tanh logistic sqrt rsqrt sign abs floor ceil round is_finite log1p expm1 erf atan"
BINARY = "add sub mul div rem max min eq lt ge"
BITWISE = "bitwise_and bitwise_xor shift_left shift_right_logical shift_right_arithmetic"


def corner_cases(x):
    """Every pair of the special numbers. Adding `x`, which is zero, hides them from folding."""
    a, b = np.array(list(itertools.product(SPECIAL, repeat=2)), np.float32).T + x[0]
    results = {name: getattr(lax, name)(a) for name in UNARY.split()}
    results |= {name: getattr(lax, name)(a, b) for name in BINARY.split()}
    results |= {"rint": jnp.round(a), "clip": lax.clamp(b, a, 2.0), "argmax": a.argmax()}
    results |= {kind: a.astype(kind) for kind in ("int32", "uint32", "int8", "bool")}
    sweep = np.linspace(-30, 30, 601, dtype=np.float32) + x[0]
    results |= {"sweep": (jnp.exp(sweep), jnp.tanh(sweep / 8), jnp.log(abs(sweep)))}
    for kind in "int32", "uint32", "int8":
        pairs = np.array(list(itertools.product(WHOLE, repeat=2))).T.astype(kind)
        i, j = pairs + x[0].astype(kind)
        for name in f"{BINARY} {BITWISE}".split():
            results[f"{name} {kind}"] = getattr(lax, name)(i, j).astype("uint32") % 65521
        results[f"others {kind}"] = -i, ~i, jnp.sign(i), abs(i), i == i, i >= 0
    return results | {"bits": lax.bitcast_convert_type(sweep, jnp.int32) >> 20}


class Stateless(eqx.Module):
    function: object

    def init(self, num_channels):
        return ()

    def step(self, state, x):
        return state, jnp.concatenate(list(self.results(x[0]).values()))[None]

    def results(self, x):
        def flat(tree):
            parts = ((y.real, y.imag) if jnp.iscomplexobj(y) else y for y in jax.tree.leaves(tree))
            return jnp.concatenate([y.ravel().astype(float) for y in jax.tree.leaves(list(parts))])

        return {name: flat(tree) for name, tree in sorted(self.function(x).items())}


@pytest.fixture(scope="module", params=["arrays", "corner cases"])
def exported(request, tmp_path_factory):
    if request.param == "arrays":
        model, x, error = Stateless(lambda x: {k: f(x) for k, f in ARRAYS.items()}), X, 2e-5
    else:
        model, x, error = Stateless(corner_cases), np.zeros((1, 1), np.float32), 0
    folder = tmp_path_factory.mktemp("c")
    hj.export_c(model, folder, num_inputs=x.shape[1])
    return folder, x, jax.jit(lambda x: lax.map(model.results, x))(x), error


def test_operations_agree_with_jax(exported, build, kind):
    folder, x, expected, error = exported
    found = build(folder, kind)(x)
    for name, wanted in expected.items():
        part, found = np.hsplit(found, [wanted.shape[1]])
        np.testing.assert_allclose(part, wanted, rtol=1e-6 + error, atol=error, err_msg=name)
    assert not found.size


def test_random_programs_agree_with_jax(tmp_path, need):
    need("gcc")
    assert not list(programs.differences(range(6), tmp_path))


def add_to_reference(x):
    total = jax.new_ref(jnp.zeros(3))
    jax.ref.addupdate(total, ..., x)
    return total[...]


def in_doubles(x):
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64():
        return (x.astype("float64") + 1e-10 - x).astype("float32")


REFUSED = {
    "of type float64": in_doubles,
    "`scatter` with this `update_jaxpr`": lambda x: x.at[1].apply(jnp.tanh),
    "`new_ref`": add_to_reference,
    "`io_callback`": lambda x: x + io_callback(np.random.rand, jax.ShapeDtypeStruct((), "float32")),
    "`precision`": lambda x: jnp.dot(x, x, precision="BF16_BF16_F32"),
    "`preferred_element_type`": lambda x: lax.dot(x + 1j, x + 1j, preferred_element_type="float32"),
    "`accuracy`": lambda x: lax.exp(x, accuracy=lax.Tolerance(ulps=1)),
    "`new_dtype`": lambda x: lax.bitcast_convert_type(x, "uint8"),
    "`batch_group_count`": lambda x: lax.conv_general_dilated(
        x[:, None, None], x[:, None, None], [1], "VALID", batch_group_count=3
    ),
    "without a branch for the CPU": lambda x: lax.platform_dependent(x, tpu=jnp.sin, cuda=jnp.cos),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_c_would_get_wrong_is_refused(message, tmp_path):
    with pytest.raises(ValueError, match=message):
        hj.export_c(Stateless(lambda x: {"": REFUSED[message](x)}), tmp_path, num_inputs=3)


def test_a_parameter_that_the_writer_does_not_know_is_refused(monkeypatch, tmp_path):
    monkeypatch.setitem(parameters._KEYS, "cumsum", ["axis"])
    with pytest.raises(ValueError, match="`cumsum` with this `reverse`"):
        hj.export_c(Stateless(lambda x: {"": x.cumsum()}), tmp_path, num_inputs=3)


def test_a_guarded_log_is_finite_where_subnormals_count(tmp_path, need):
    """Without SSE2, the step leaves the processor's mode alone, as it does off x86."""
    need("gcc")
    hj.export_c(Stateless(lambda x: {"": jnp.where(x > 0, jnp.log(x), 0)}), tmp_path)
    x = np.float32([1e-45, 3e-42, 1e-38, 2e-38])
    found = Compiled(tmp_path, "gcc", "-U__SSE2__")(x)
    np.testing.assert_allclose(found[:, 0], np.log(x.astype(float)), rtol=1e-6)
