"""The stages that the search puts in series. Each runs in NumPy, and knows its derivatives."""
