"""Solvers of a nonlinear program. They know no control theory, and are not trusted."""
