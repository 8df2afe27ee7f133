"""Seeded generators of models, for the tests and the benchmarks."""
