"""From the user's arrays to scaled records: their splits, bad samples and disturbance."""
