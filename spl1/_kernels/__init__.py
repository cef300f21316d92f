"""Compiled loops. They hold no policy, and trust the layer above to have checked their input."""
