"""From a result to what a laboratory plays. `export` ties the other modules together."""
