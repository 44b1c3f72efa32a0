"""What users call. Each task runs the earlier stages and returns their result."""
