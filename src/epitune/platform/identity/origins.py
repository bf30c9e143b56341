"""Tells the user's own modules from installed ones, and finds the version of the latter without importing them."""

from __future__ import annotations

import functools
import importlib.util
import re
import site
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from epitune.platform.version import __version__

# They run a model, and play no part in what it computes.
_NOT_THE_MODELS = ("epitune", "ray")


@functools.cache
def _installation_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(f"{form}/" for folder in folders for form in (folder, Path(folder).resolve()))


def is_installed_path(path: str) -> bool:
    return f"{path}/".startswith(_installation_folders()) or "-packages/" in f"{path}/"


def _location(top_level: str) -> str | None:
    module = sys.modules.get(top_level)
    if module is not None:
        members = getattr(module, "__dict__", {})
        return members.get("__file__") or next(iter(members.get("__path__", ())), None)
    try:
        spec = importlib.util.find_spec(top_level)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    return spec.origin if spec.has_location else next(iter(spec.submodule_search_locations or ()), None)


def is_local(module_name: str | None) -> bool:
    """Whether this is the user's own code: a script, a notebook, or a module that is not installed."""
    top_level = (module_name or "").partition(".")[0]
    if top_level in ("epitune", "builtins"):
        return False
    if top_level in ("__main__", ""):
        return True
    location = _location(top_level)
    if location is None:
        return top_level not in sys.stdlib_module_names and top_level not in sys.builtin_module_names
    return not is_installed_path(location) and installed_version(top_level) == ""


@functools.cache
def installed_version(top_level: str) -> str:
    """The version in the name of the package's dist-info folder; empty if there is none."""
    if top_level == "epitune":
        return __version__
    if (location := _location(top_level)) is None or top_level in sys.stdlib_module_names:
        return ""
    folder = Path(location).parent.parent if Path(location).stem == "__init__" else Path(location).parent
    return _versions_in(folder).get(top_level.lower(), "")


@functools.cache
def _versions_in(folder: Path) -> dict[str, str]:
    names = (path.stem.partition("-") for path in folder.glob("*.dist-info"))
    return {name.lower(): version for name, _, version in names}


def local_modules() -> list[ModuleType]:
    """The user's loaded modules that have a file."""
    local = {name for name in {name.partition(".")[0] for name in list(sys.modules)} if is_local(name)}
    modules = [module for name, module in list(sys.modules.items()) if name.partition(".")[0] in local]
    with_files = [module for module in modules if isinstance(getattr(module, "__dict__", {}).get("__file__"), str)]
    return [module for module in with_files if Path(str(module.__file__)).is_file()]


@functools.cache
def distributions_of(top_level: str) -> frozenset[str]:
    """The installed distributions that provide this import name."""
    if top_level in _NOT_THE_MODELS or top_level in sys.stdlib_module_names or not (location := _location(top_level)):
        return frozenset()
    folder = Path(location).parent.parent if Path(location).stem == "__init__" else Path(location).parent
    names = [top_level] if installed_version(top_level) else _providers_in(folder).get(top_level, [])
    return frozenset(map(_normalised, names))


def _normalised(distribution: str) -> str:
    return re.sub(r"[-_.]+", "-", distribution).lower()


def with_requirements(distributions: Iterable[str]) -> set[str]:
    found, waiting = set[str](), list(distributions)
    while waiting:
        name = _normalised(waiting.pop())
        if name not in found and name not in _NOT_THE_MODELS and distribution_version(name):
            found.add(name)
            waiting += _requirements(name)
    return found


@functools.cache
def distribution_version(name: str) -> str:
    """As this process first found it, which is the version that it runs. Empty if it is not installed."""
    from importlib import metadata

    try:
        return metadata.version(name) or ""
    except metadata.PackageNotFoundError:
        return ""


@functools.cache
def _requirements(distribution: str) -> list[str]:
    from importlib import metadata

    required = (line for line in metadata.requires(distribution) or () if not re.search(r"\bextra\s*==", line))
    return [re.split(r"[^\w.-]", line)[0] for line in required]


@functools.cache
def _providers_in(folder: Path) -> dict[str, list[str]]:
    """Import name to distributions. `metadata.packages_distributions` takes seconds, as it checks every file."""
    from importlib import metadata

    providers: dict[str, list[str]] = {}
    for path in folder.glob("*.dist-info"):
        distribution = metadata.PathDistribution(path)
        listed = distribution.read_text("top_level.txt") or distribution.read_text("RECORD") or ""
        for top_level in set(re.findall(r"^\w+", listed, re.MULTILINE)):
            providers.setdefault(top_level, []).append(path.stem.partition("-")[0])
    return providers
