"""Measurements behind docs/benchmarks.md and docs/limits.md."""
