"""`hj.discover`: from measured signals to a validated model.

The search runs in NumPy, in float64, on blocks that know their own derivatives, so that trying a
structure or a size compiles next to nothing. So a block repeats its front end's arithmetic.
`results` turns the winner into those JAX front ends.
"""
