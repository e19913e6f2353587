"""The C for each operation on single numbers. What C lacks is in `helpers.h`."""

from typing import Any

import numpy as np

# C leaves the overflow of signed integers undefined, where JAX wraps around.
_INTEGER = {
    "add": "(uint{bits}_t){0} + (uint{bits}_t){1}",
    "sub": "(uint{bits}_t){0} - (uint{bits}_t){1}",
    "mul": "(uint{bits}_t){0} * (uint{bits}_t){1}",
    "neg": "0 - (uint{bits}_t){0}",
    "abs": "{0} > 0 ? (uint{bits}_t){0} : 0 - (uint{bits}_t){0}",
    "div": "{1} == 0 ? -1 : {1} == -1 ? ({T})(0 - (uint{bits}_t){0}) : {0} / {1}",
    "rem": "{1} == 0 ? {0} : {1} == -1 ? 0 : {0} % {1}",
    "sign": "({0} > 0) - ({0} < 0)",
    "max": "{0} > {1} ? {0} : {1}",
    "min": "{0} < {1} ? {0} : {1}",
    "clamp": "{1} > {2} || {0} > {2} ? {2} : {1} < {0} ? {0} : {1}",
    "select_n": "{0} ? {2} : {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "shift_left": "(u{U}){1} < {width} ? (uint{bits}_t){0} << {1} : 0",
    "shift_right_logical": "(u{U}){1} < {width} ? (u{U}){0} >> {1} : 0",
    "shift_right_arithmetic": "({U}){0} >> ((u{U}){1} < {width} ? {1} : {width} - 1)",
}
_UNSIGNED = _INTEGER | {
    "div": "{1} ? {0} / {1} : ({T})-1",
    "rem": "{1} ? {0} % {1} : {0}",
    "sign": "{0} > 0",
}
_BOOLEAN = _INTEGER | {"not": "!{0}", "add": "{0} | {1}"}
_LIBM = "sqrt cbrt sin cos tan asin acos atan sinh cosh asinh acosh atanh exp2 expm1 log1p erf erfc"
_FLOAT = {name: name + "f({0})" for name in (*_LIBM.split(), "floor", "ceil")} | {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "fabsf({0})",
    "rem": "fmodf({0}, {1})",
    "pow": "powf({0}, (float){1})",
    "atan2": "atan2f({0}, {1})",
    "fma": "fmaf({0}, {1}, {2})",
    "nextafter": "nextafterf({0}, {1})",
    "rsqrt": "1 / sqrtf({0})",
    "exp": "exponential({0})",
    "log": "logarithm({0})",
    "tanh": "hyperbolic_tangent({0})",
    "logistic": "1 / (1 + exponential(-{0}))",
    "sign": "choose(fabsf({0}) > 0, copysignf(1, {0}), {0})",
    "max": "choose(({0} > {1}) | ({0} != {0}), {0}, {1})",  # JAX passes a NaN on.
    "min": "choose(({0} < {1}) | ({0} != {0}), {0}, {1})",
    "clamp": "choose(({0} != {0}) | ({1} != {1}) | ({2} != {2}), NAN, "
    "choose(({1} > {2}) | ({0} > {2}), {2}, choose({1} < {0}, {0}, {1})))",
    "select_n": "choose({0}, {2}, {1})",
    "is_finite": "fabsf({0}) < INFINITY",
}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_COMPARISONS = {name: f"{{0}} {sign} {{1}}" for name, sign in _RELATIONS.items()}
ELEMENTWISE = {*_INTEGER, *_FLOAT, *_COMPARISONS, "round", "convert_element_type"}


def has_ctype(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fdFD")


def ctype_of(dtype: Any) -> str:
    """Every float is a `float`. A truth value is as wide, so that loops over both vectorise."""
    dtype = np.dtype(dtype)
    return {"f": "float", "b": "int32_t"}.get(dtype.kind, f"{dtype.name}_t")


def template(name: str, dtype: Any, **params: Any) -> str:
    """The primitive on operands `{0}`, `{1}`... of this type, to be assigned to its result's."""
    dtype = np.dtype(dtype)
    if name == "convert_element_type":
        return _conversion(dtype, np.dtype(params["new_dtype"]))
    if name == "round":
        return "rintf({0})" if params["rounding_method"] else "roundf({0})"
    if name in _COMPARISONS or dtype.kind == "f":
        return (_COMPARISONS | _FLOAT)[name]
    width = 8 * dtype.itemsize
    types = {"T": ctype_of(dtype), "U": f"int{width}_t", "width": width, "bits": max(width, 32)}
    table = {"b": _BOOLEAN, "i": _INTEGER, "u": _UNSIGNED}[dtype.kind]
    return table[name].format("{0}", "{1}", "{2}", **types)


def literal(value: np.generic) -> str:
    if value.dtype.kind == "f":
        text = str(np.float32(value))  # The fewest digits that give the same float.
        return {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}.get(text, text + "f")
    number = int(value)  # type: ignore[call-overload]
    return "INT64_MIN" if number == -(2**63) else f"{number}{'u' * (value.dtype.kind == 'u')}"


def _conversion(old: np.dtype, new: np.dtype) -> str:
    if new.kind == "b":
        return "{0} != 0"
    if old.kind != "f" or new.kind == "f":
        return f"({ctype_of(new)}){{0}}"
    # JAX saturates, and takes NaN to zero. C leaves both undefined.
    low, high = (literal(new.type(end)) for end in (np.iinfo(new).min, np.iinfo(new).max))
    inside = f"{{0}} == {{0}} ? ({ctype_of(new)}){{0}} : 0"
    return f"{{0}} <= (float){low} ? {low} : {{0}} >= (float){high} ? {high} : {inside}"
