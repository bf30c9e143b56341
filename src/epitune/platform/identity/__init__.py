"""What a run depends on: code, files and versions.

Stored runs are reused only while all of these stay the same.
"""
