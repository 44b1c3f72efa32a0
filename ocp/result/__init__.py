"""Stage 6: the Solution, and its file, summary and plot."""
