"""`hj.discover`: from measured signals to a validated model.

The search runs in NumPy, in float64, on `blocks` that know their own derivatives, so that trying a
structure or a size compiles next to nothing. `export` turns the winner into JAX front ends.
"""
