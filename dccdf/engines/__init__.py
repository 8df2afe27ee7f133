"""Engines: each solves one convex subproblem at a time, and keeps what warms the next."""
