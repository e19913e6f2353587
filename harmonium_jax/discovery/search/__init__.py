"""From clean records to the one model that validation chooses."""
