"""What a simulator is, how its replicates are run, and where the results are kept.

Imports run one way: `cluster`, `execution`, `storage`, `identity`, `model`. The statistics see only `runner.py`.
"""
