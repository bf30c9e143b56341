"""A study's folder: the log of finished runs, its frames, and the netCDF files of results.

docs/results.md gives the formats.
"""
