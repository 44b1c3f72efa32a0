"""Stage 5: the methods, each of which drives the stages before it to a verified answer."""
