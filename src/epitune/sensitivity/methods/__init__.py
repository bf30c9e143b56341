"""The sensitivity methods, one to a module."""

from __future__ import annotations

import re
from typing import Literal

from epitune.platform.errors import unknown_name
from epitune.sensitivity.method import Method
from epitune.sensitivity.methods import delta, efast, emulator, morris, oat, pawn, prcc, rbd_fast, sobol

MethodName = Literal["sobol", "emulator", "morris", "efast", "rbd_fast", "delta", "pawn", "prcc", "oat"]
_MODULES = (sobol, emulator, morris, efast, rbd_fast, delta, pawn, prcc, oat)
METHODS = {module.METHOD.name: module.METHOD for module in _MODULES}


def find_method(name: object) -> Method:
    """The method of this name, whatever its case and punctuation."""
    for method in METHODS.values():
        if _letters(name) in map(_letters, (method.name, *method.aliases)):
            return method
    raise unknown_name("sensitivity method", name, METHODS)


def _letters(name: object) -> str:
    return re.sub(r"[-_' ]", "", str(name).lower())
