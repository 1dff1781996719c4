"""Hyperparameters and the posterior."""
