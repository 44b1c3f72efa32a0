"""Checks of `ocp.fit`: against NIST, against SciPy, and over many simulated experiments."""
