"""spl1 against other packages: the cases, the race, and the figures made of its results."""
