"""Linear algebra on dense, sparse and implicit matrices. It knows nothing of the problem."""
