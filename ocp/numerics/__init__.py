"""Polynomials, an integrator, and the bridge from CasADi to NumPy. They know no problem."""
