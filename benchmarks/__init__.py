"""Benchmarks beside peers. `python -m benchmarks` prints docs/performance.md's tables and more."""
