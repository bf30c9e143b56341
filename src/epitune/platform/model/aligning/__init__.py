"""Puts the replicates of an output on common labels and days."""
