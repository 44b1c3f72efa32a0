"""Stage 8: from a result to what a laboratory plays. `export` ties the other modules together."""
