"""Checks the arguments of a sensitivity analysis, before anything runs."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.failures import Mask
from epitune.platform.model.draws import Draws, is_joint, joint_draws
from epitune.platform.model.inputs import require_inputs, without
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor, may_refuse, parse_vary
from epitune.sensitivity.inputs import Hold, accepted, factor_columns
from epitune.sensitivity.joint import drawn_factors
from epitune.sensitivity.method import Method, Problem
from epitune.sensitivity.methods import METHODS


def checked_problem(
    model: Simulator, method: Method, vary: Any, groups: Any, second_order: Any, hold: Hold | None, seed: int
) -> Problem:
    factors, draws = _factors(model, method, vary, hold)
    names, targets = [factor.name for factor in factors], hold.inputs if hold else ()

    def accepts(unit: Floats) -> Mask:
        return accepted(model, without(factor_columns(factors, unit, {}), targets))

    is_checked = draws is None and may_refuse(model, [name for name in names if name not in targets])
    if second_order not in (True, False):
        raise EpituneError(f"second_order must be True or False, but it is {second_order!r}.")
    if second_order:
        _require_option(method, "second_order=", "takes_second_order")
    if groups:
        _require_option(method, "groups=", "takes_groups")
    group_of = _group_of(names, groups) if groups else names
    problem = Problem(
        factors, group_of, bool(second_order), seed, model.deterministic, draws, accepts if is_checked else None
    )
    if second_order and len(problem.labels) < 2:
        raise EpituneError(f"second_order= needs at least two parameters to pair, but only {names[0]} is varied.")
    return problem


def _factors(model: Simulator, method: Method, vary: Any, hold: Hold | None) -> tuple[list[Factor], Draws | None]:
    targets = hold.inputs if hold else ()
    if not is_joint(vary):
        require_inputs(model, vary if isinstance(vary, Mapping) else (), targets)
        return hold.holding.parse_vary(vary) if hold else parse_vary(model, vary), None
    if not method.takes_given_data:
        able = ", ".join(name for name, other in METHODS.items() if other.takes_given_data)
        raise EpituneError(
            f"The method {method.name} needs independent inputs: it pairs each input's values with any of the others', "
            f"which would undo the correlations and constraints of joint draws. These take joint draws: {able}. "
            "Or give vary= a range or a distribution for each input."
        )
    draws = joint_draws(model, vary, targets)
    if hold is not None:
        hold.holding.refuse_held(dict.fromkeys(draws.names))
    return drawn_factors(model, draws), draws


def checked_outputs(outputs: Any) -> list[str] | None:
    if outputs is None:
        return None
    names = _names(outputs)
    if not names:
        raise EpituneError(f"outputs= must list outputs' names, such as ['final_size'], but it is {outputs!r}.")
    return list(dict.fromkeys(names))


def checked_precision(method: Method, precision: Any) -> float | None:
    if precision is None:
        return None
    if isinstance(precision, bool) or not isinstance(precision, numbers.Real) or not 0 < float(precision) < math.inf:
        raise EpituneError(
            f"precision is the widest half-width wanted of an interval, such as 0.05, but it is {precision!r}."
        )
    _require_option(method, "precision=", "grows")
    return float(precision)


def _require_option(method: Method, option: str, ability: str) -> None:
    if not getattr(method, ability):
        able = ", ".join(name for name, other in METHODS.items() if getattr(other, ability))
        raise EpituneError(f"The method {method.name} cannot take {option}. These can: {able}.")


def _names(given: Any) -> list[str]:
    """One name or several as a list, which is empty if they are not names."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return names if all(isinstance(name, str) for name in names) else []


def _group_of(names: Sequence[str], groups: Any) -> list[str]:
    example = "groups= must map a name to varied parameters, such as {'testing': ['delay', 'coverage']}"
    if not isinstance(groups, Mapping):
        raise EpituneError(f"{example}, but it is {groups!r}.")
    found: dict[str, str] = {}
    for group, given in groups.items():
        members = _names(given)
        if not members or not isinstance(group, str):
            raise EpituneError(f"{example}, but it has {group!r}: {given!r}.")
        for member in members:
            if member not in names:
                raise unknown_name("parameter", member, names, "vary=")
            if found.setdefault(member, group) != group:
                raise EpituneError(f"{member} is in two groups, {found[member]!r} and {group!r}. Keep it in one.")
    for group in groups:
        if group in names and group not in found:
            raise EpituneError(f"The group {group!r} has the name of a varied parameter outside it. Rename the group.")
    group_of = [found.get(name, name) for name in names]
    if len(set(group_of)) == 1 and len(names) > 1:
        raise EpituneError(f"The group {group_of[0]!r} holds every varied parameter, so there is nothing to compare.")
    return group_of
