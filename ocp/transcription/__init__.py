"""Stage 2: from a Problem to a nonlinear program."""
