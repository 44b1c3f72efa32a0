"""The figures and numbers of Nuske, Tiesinga and Mathey, recomputed."""
