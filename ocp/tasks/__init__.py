"""Stage 7: what users call. Each task runs the earlier stages and returns their result."""
