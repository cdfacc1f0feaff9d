"""Benchmarks: `make bench` and `make soak`. They are not tests, and pytest does not collect them."""
