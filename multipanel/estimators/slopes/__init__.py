"""Averages of slopes that differ by unit."""
