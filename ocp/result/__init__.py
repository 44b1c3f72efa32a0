"""The Solution, and its file, summary and plot."""
