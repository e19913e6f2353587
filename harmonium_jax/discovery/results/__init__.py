"""What `discover` returns, and what can be done with it."""
