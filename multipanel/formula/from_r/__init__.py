"""R's formulas, rewritten as native ones. R text is read into a tree, and never run."""
