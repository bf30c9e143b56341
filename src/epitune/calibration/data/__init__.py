"""Observed series: how they are declared, which simulated days they stand for, and their likelihoods."""
