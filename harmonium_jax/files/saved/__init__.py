"""The format of `hj.save` and `hj.load`: see docs/saved-format.md."""
