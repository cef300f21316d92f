"""The process around a fit: threads, warnings and the build."""
