"""Scoring and training a cascade, within a budget."""
