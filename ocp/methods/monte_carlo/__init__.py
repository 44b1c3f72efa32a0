"""The paper's Monte-Carlo optimizer, as a baseline."""
