"""What is minimised: the form, its reading from CVXPY, its scaling, and the check of an answer."""
