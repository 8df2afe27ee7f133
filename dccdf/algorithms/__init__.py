"""The driver: one loop of majorising and solving, wrapped in pricing, continuation and restarts."""
