"""The DCA, and the layers around it.

`dca` is the plain loop, and `penalty_ccp` adds nonconvex constraints to it. The heuristics only
choose where a step or a descent begins: `acceleration`, `continuation`, the further starts of
`starts`, `competition` and `multistart`, and the `local_search` over supports.
"""
