"""Time this package beside hand-tuned peers: `python -m benchmarks.peers --help`."""
