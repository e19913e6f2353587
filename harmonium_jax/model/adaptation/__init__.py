"""Learning a front end online, under `adapt=True`."""
