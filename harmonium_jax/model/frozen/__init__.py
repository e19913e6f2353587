"""The fixed model that a state stands for, which `simulate` runs."""
