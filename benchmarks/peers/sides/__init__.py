"""One file for each side of the comparison, imported only in that side's own environment.

Each has `warm_up()`, which solves an unrelated problem, and `solve(case)`, which returns the
objective, or None if the tool reports a failure. A peer's `solve` also takes a uniform mesh,
(segments, degree), to use in place of its tuned one.
"""
