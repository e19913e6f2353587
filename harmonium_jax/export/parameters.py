"""Which parameters of each primitive the C takes into account. Any other is refused.

So an option that a later JAX adds cannot be ignored in silence. A parameter that is None has not
been asked for. Calls and hints are not checked: whatever they are given, they mean their body.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

# These say where a result lies, or promise something of the operands. No value depends on them.
_IMMATERIAL = {"sharding", "out_sharding", "weak_type", "indices_are_sorted", "unique_indices"}
_IMMATERIAL |= {"unroll", "is_stable"}  # Every sort here is stable.
_SCATTER = "dimension_numbers mode update_consts"
_HANDLED = {
    "argmax argmin": "axes index_dtype",
    "bitcast_convert_type convert_element_type": "new_dtype",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "call_hi_primitive": "_prim",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "conj": "input_dtype",
    "conv_general_dilated": "window_strides padding lhs_dilation rhs_dilation dimension_numbers "
    "feature_group_count batch_group_count precision preferred_element_type",
    "cummax cummin cumprod cumsum": "axis reverse",
    "custom_linear_solve": "const_lengths jaxprs",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "fft": "fft_type fft_lengths",
    "gather": "dimension_numbers slice_sizes mode fill_value",
    "integer_pow": "y",
    "pad": "padding_config",
    "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum reduce_xor": "axes",
    "reshape": "new_sizes dimensions",
    "rev squeeze": "dimensions",
    "round": "rounding_method",
    # The shapes tell which operands are scanned, which is all that most of these say.
    "scan": "jaxpr length reverse num_consts num_carry ft_in ft_out linear _split_transpose",
    "scatter": _SCATTER,  # With an `update_jaxpr`, it is `.at[].apply`.
    "scatter-add scatter-max scatter-min scatter-mul scatter-sub": f"{_SCATTER} update_jaxpr",
    "slice": "start_indices limit_indices strides",
    "sort": "dimension num_keys",
    "split": "sizes axis",
    "stack unstack": "axis",
    "tile": "reps",
    "top_k": "k axis",
    "transpose": "permutation",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}
_KEYS = {name: keys.split() for names, keys in _HANDLED.items() for name in names.split()}


def _keeps_float32(precision: Any) -> bool:
    """An algorithm may ask for a rounding of the factors."""
    if isinstance(precision, lax.DotAlgorithmPreset):
        return precision.name in ("DEFAULT", "F32_F32_F32")
    return not isinstance(precision, lax.DotAlgorithm)


def _is_wide_enough(dtype: Any, equation: Any) -> bool:
    """The factors are converted first, which must not cut off a fraction or an imaginary part."""
    return all(np.can_cast(atom.aval.dtype, dtype, "same_kind") for atom in equation.invars)


def _keeps_bits(dtype: Any, equation: Any) -> bool:
    """Only one entry can be read as one of another type."""
    return np.dtype(dtype).itemsize == equation.invars[0].aval.dtype.itemsize


# Parameters of which only some values are handled.
_LIMITS: dict[str, Callable[[Any, Any], bool]] = {
    "batch_group_count": lambda count, _: count == 1,
    "mode": lambda mode, _: mode.name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"),
    "new_dtype": lambda dtype, e: "bitcast" not in e.primitive.name or _keeps_bits(dtype, e),
    "precision": lambda precision, _: _keeps_float32(precision),
    "preferred_element_type": _is_wide_enough,
}


def unhandled(equation: Any) -> list[str]:
    """The names of the equation's parameters that the C would not honour."""

    def is_handled(key: str, value: Any) -> bool:
        if key == "accuracy":  # A mode asks for an effort, and a tolerance for a guarantee.
            return isinstance(value, lax.AccuracyMode)
        known = key in _KEYS.get(equation.primitive.name, ())
        return known and (key not in _LIMITS or _LIMITS[key](value, equation))

    given = ((key, value) for key, value in equation.params.items() if value is not None)
    return [key for key, value in given if key not in _IMMATERIAL and not is_handled(key, value)]
