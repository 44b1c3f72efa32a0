"""Stage 4: checks that a trajectory obeys the equations and that no control does better."""
