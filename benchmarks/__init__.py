"""The benchmarks. README.md lists them, and `./run bench` runs them."""
