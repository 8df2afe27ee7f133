"""Penalties from a user's CDF, density or sample, with the numerics that they need."""
