"""Calibrate a model on measured shots. `fit.py` runs the steps, each of which has a file."""
