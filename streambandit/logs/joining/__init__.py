"""Sorting a log of several files, and joining other tables to it, on disk with DuckDB."""
