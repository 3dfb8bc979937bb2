"""Covariances from scores and group codes, linear restrictions, and test results."""
