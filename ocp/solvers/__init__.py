"""Stage 3: solvers for the nonlinear program. Nothing that they return is trusted yet."""
