"""A topology built from network namespaces on one machine, and benchmarks on it."""
