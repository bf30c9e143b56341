"""Finds the parameters that meet targets or fit data, as point estimates or as a posterior.

`calibrate.py` picks a search and `fit.py` is its result. Imports run one way: `hold`, `posterior`, `search`, `root`,
`data`, `evaluation`.
"""
