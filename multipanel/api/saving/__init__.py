"""The stored form of results: JSON and arrays in a zip file, which runs no code."""

from multipanel.api.saving.archive import load, save

__all__ = ["load", "save"]
