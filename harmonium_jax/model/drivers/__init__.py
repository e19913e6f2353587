"""The functions that run a model on whole signals."""
