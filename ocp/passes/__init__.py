"""Passes rewrite a program into one that is easier to solve, and say how to undo that.

Each is `(program, statement) -> (program, undo)`, and knows no other. `pipeline` has their order.
"""
