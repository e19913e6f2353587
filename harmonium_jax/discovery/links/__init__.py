"""What a model is made of while it is searched for: links in series, in NumPy and float64."""
