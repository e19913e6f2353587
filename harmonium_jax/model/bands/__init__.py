"""The bands' adaptive filters: their lanes, their blended output, and the search for sources."""
