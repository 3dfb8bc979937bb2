"""Instrumental variables: the linear GMM core, and the static estimators that rest on it."""
