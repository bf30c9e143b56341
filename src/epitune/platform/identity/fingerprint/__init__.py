"""Digests of values and of code, equal in every process, that change when anything a model holds in memory does.

Code is followed through the names that it uses. So an edit to a helper or a constant counts, and a comment, a moved
line or a new step in the script does not. What a model takes from outside its memory is found by `watch.py`.
"""

from epitune.platform.identity.fingerprint.code import Survey, digest

__all__ = ["Survey", "digest"]
