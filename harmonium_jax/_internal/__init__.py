"""What the rest of the package is built from. Nothing here is public."""
