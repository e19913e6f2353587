"""Reading and writing audio, a block at a time."""
