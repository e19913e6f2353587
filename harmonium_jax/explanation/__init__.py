"""`explain`: what a model's channels and shifts account for in a system, and what they leave."""
