"""The user's own model: play a schedule through it, and judge an answer by it."""
