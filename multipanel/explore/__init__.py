"""Tools around a fit: the grid of a panel before it, and counterfactuals after it."""
