"""The DCA, and the layers around it.

`dca` is the plain loop, and `penalty_ccp` adds nonconvex constraints to it. The heuristics lie
around those. `acceleration` chooses a step's anchor, `continuation` and `starts` choose where a
descent begins, `competition` and `multistart` keep the lowest of several, and `local_search` moves
between supports.
"""
