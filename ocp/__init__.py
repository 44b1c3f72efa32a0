"""Verified optimal control."""
