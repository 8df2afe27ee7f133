"""What is minimised: a CVXPY problem or a linear fit, read into the terms that the driver sees."""
