"""Frames and files to a ``Sample``: one row mask, float64 columns and integer codes."""
