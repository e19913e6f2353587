"""Writes a model's step as C, from its jaxpr.

`interfaces` makes a step of each kind of model, and `simplify` brings its jaxpr down to a few real
operations, with the help of `rewrites`. `lowering` turns those into assignments between the strided
arrays of `program`, `memory` places the arrays, and `source` prints the loops. A new operation is
usually one entry in `REWRITES`.
"""
