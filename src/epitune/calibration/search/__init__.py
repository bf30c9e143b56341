"""Point estimates for several targets at once, and for observed data."""
