"""Samplers and importance weights, which know nothing of models or data."""
