"""The first-order engine, which needs only products with each map and each function's prox."""
