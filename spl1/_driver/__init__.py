"""The loop that runs a solver, and the fits that it makes to begin a path or to look ahead."""
