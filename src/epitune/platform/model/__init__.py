"""What a simulator is: its parameters and their ranges, its outputs, its R0 definitions and its seeds.

Nothing here knows how replicates are run or where they are kept.
"""
