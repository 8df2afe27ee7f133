"""The semismooth Newton engine, which needs each function's prox and its Jacobian."""
