"""The loop that runs a solver, and the fit that finds where a path begins."""
