"""One module for each format in which tables and documents are written."""
