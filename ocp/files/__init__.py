"""The doors through which text, tables and quantities come in, and files go out."""
