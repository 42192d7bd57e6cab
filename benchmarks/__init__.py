"""Benchmarks. Each shows speed as a ratio in one run."""
