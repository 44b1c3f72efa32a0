"""The paper's Euler-Lagrange route, as a check on collocation."""
