"""Reads a table from a file, as people really save them."""

from multipanel.data.files.options import ReadOptions
from multipanel.data.files.reader import read, read_file
from multipanel.data.files.remarks import Remark

__all__ = ["ReadOptions", "Remark", "read", "read_file"]
