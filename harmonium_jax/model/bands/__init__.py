"""The bands' adaptive filters: their step, their combined depths, and the search for sources."""
