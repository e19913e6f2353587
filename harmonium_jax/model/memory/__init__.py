"""What a state remembers of the signals themselves: their moments, a record, and an excerpt."""
