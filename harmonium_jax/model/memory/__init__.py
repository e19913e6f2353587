"""What a state remembers of the signals: their moments, their correlations, and a segment."""
