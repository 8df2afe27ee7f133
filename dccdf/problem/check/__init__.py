"""Judge a point, or a claim that there is none, without trusting the engine that gave it."""
