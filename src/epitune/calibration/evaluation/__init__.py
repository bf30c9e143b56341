"""Targets, their estimates from replicates, and the Optuna study in which each evaluation is a trial.

Every search runs the model through this folder.
"""
