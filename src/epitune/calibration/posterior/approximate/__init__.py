"""Approximate Bayesian computation: summaries of the data, the nearest runs, and their adjustment."""
