"""What the benchmarks share: data, problems, the other packages and the clock."""
