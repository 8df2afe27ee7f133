"""The engine for dense quadratic programs, by a dual or a primal active-set method."""
