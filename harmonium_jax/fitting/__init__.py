"""`hj.fit`, which alone is public, and its losses, parameters and optimiser loop."""
