"""The parallel loop, long arrays, vector instructions and sorted indices."""
