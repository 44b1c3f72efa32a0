"""Radau collocation: from a program and a mesh to an NLP, and the error of its solution."""
