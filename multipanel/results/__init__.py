"""Results: covariances on request, summaries, estimated effects and prediction."""
