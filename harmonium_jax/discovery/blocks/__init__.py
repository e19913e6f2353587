"""What a model is made of while it is searched for: blocks in series, in NumPy and float64."""
