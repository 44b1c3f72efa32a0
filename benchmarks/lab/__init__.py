"""The parts of `benchmarks.lab_problems`. None of them shares code with the product."""
