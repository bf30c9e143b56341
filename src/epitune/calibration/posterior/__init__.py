"""Posterior distributions of parameters, given targets and data."""
