import sys
import warnings

import pytest

from epitune import cli


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in this process. Gives what it printed, or the message that it exited with."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    monkeypatch.setattr("warnings.formatwarning", warnings.formatwarning)

    def command(line, fails=False):
        words = line.replace("MODEL", "my_model.py:outbreak").split()
        runs = words[0] in ("simulate", "calibrate", "sensitivity", "run")
        monkeypatch.setattr("sys.argv", ["epitune", *words, *(["--workers", "0"] if runs else [])])
        monkeypatch.delitem(sys.modules, "my_model", raising=False)
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        assert bool(stopped.value.code) == fails, stopped.value.code
        return stopped.value.code or capsys.readouterr().out

    return command
