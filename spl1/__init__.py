"""Fast L1-regularised models on sparse data, each certified by a duality gap."""
