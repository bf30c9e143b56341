"""Reads users' series, case lists and contact matrices, from files as people save them."""

from epitune.platform.tables.case_list import read_case_list
from epitune.platform.tables.matrix import read_matrix
from epitune.platform.tables.series.read import read_series

__all__ = ["read_case_list", "read_matrix", "read_series"]
