"""What the flags that all steps share stand for: the model, the study, the varied inputs and the fit to hold."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import epitune
from epitune.cli import parsing
from epitune.cli.advice import Advice
from epitune.cli.models import load_model
from epitune.platform.errors import EpituneError
from epitune.platform.model.inputs import require_inputs


class Setup:
    """`flags` are the command's values, by the names of its arguments."""

    def __init__(self, flags: Mapping[str, Any], scenario: str | None, advice: Advice) -> None:
        self._flags, self.advice = flags, advice
        self.model = load_model(
            flags["model"],
            flags["settings"],
            scenario,
            configs=flags["configs"],
            varied=[entry for flag in ("vary", "grid", "hold_by") for entry in flags.get(flag) or ()],
            deterministic=flags["deterministic"],
            seed=flags["seed_argument"],
        )
        advice.parameters = list(self.model.parameters)
        advice.data_options = parsing.data_options() if flags.get("data") else ()
        self.on_failure: dict[str, Any] = {"timeout": flags["timeout"], "on_error": flags["on_error"]}

    @contextlib.contextmanager
    def study(self) -> Iterator[epitune.Study]:
        """What a model prints goes to standard error, which leaves standard output to the result."""
        flags = self._flags
        folder = flags["out"] or Path("results", self.model.name)
        opened = epitune.Study(
            folder, flags["seed"], **{name: flags[name] for name in ("workers", "address", "verify")}
        )
        with contextlib.redirect_stdout(sys.stderr), opened:
            yield opened

    def varied(self) -> Any:
        if self._flags["draws"] is None:
            return parsing.vary(self.model, self._flags["vary"])
        if self._flags["vary"]:
            raise EpituneError("--draws takes the place of --vary. Give one of them, with every input in it.")
        return parsing.draws(self.model, Path(self._flags["draws"]))

    def fit_to_hold(self, study: epitune.Study, r0: float | None) -> epitune.Fit | None:
        by, definition, tolerance = (self._flags[flag] for flag in ("hold_by", "definition", "tolerance"))
        if r0 is None:
            if by or definition or tolerance:
                raise EpituneError("--hold-by, --definition and --tolerance need --hold-r0 X.")
            return None
        # A misspelt input should not wait for the calibration.
        entries = [*(self._flags["vary"] or ()), *(self._flags.get("grid") or ())]
        require_inputs(self.model, [entry.partition("=")[0].strip() for entry in entries], ["R0"])
        target, vary = parsing.targets(r0, definition, None, tolerance), parsing.vary(self.model, by)
        try:
            return study.calibrate(self.model, target=target, vary=vary, **self.on_failure)
        except EpituneError as error:
            raise EpituneError(self.advice(error).replace("--vary", "--hold-by")) from None
