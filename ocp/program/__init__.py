"""The canonical form of a problem, which the passes rewrite and the scheme discretises."""
