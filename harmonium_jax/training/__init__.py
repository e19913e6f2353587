"""The trainers of the shipped networks, and their data. Inference never imports them."""
