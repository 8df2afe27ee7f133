"""Judges of dccdf's answers, which rest on NumPy, plain CVXPY or brute force."""
