"""Cooling models, one a file, declared with the public interface alone."""
