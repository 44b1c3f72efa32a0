"""`optical_trap` against particles: its fit, ordinary ramps, its own optima, and speed."""
