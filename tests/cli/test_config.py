"""The file of --config."""

import pytest

from epitune import EpituneError, EpituneWarning
from epitune.cli.config import read_config


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.yaml", "base: &base {rate: 1e-3}\r\nplace: {<<: *base, name: café, code: '1e3'}\r\n"),
        ("a.json", '{"place": {"rate": 1e-3, "name": "café", "code": "1e3"}}'),
        ("a.toml", '[place]\r\nrate = 1e-3\r\nname = "café"\r\ncode = "1e3"\r\n'),
    ],
)
def test_formats_and_encodings(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert read_config(tmp_path / name)["place"] == {"rate": 0.001, "name": "café", "code": "1e3"}


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.yaml", b"disease:\n  beta: 1\n  beta: 2\n", "'beta' is given 2 times"),
        ("a.json", b'{"beta": 1, "beta": 2}', "'beta' is given 2 times"),
        ("a.yaml", b"# nothing yet\n", "is empty"),
        ("a.toml", b"", "is empty"),
        ("a.yaml", b"name: caf\xe9\n", "not UTF-8"),
        ("a.yaml", b"x: !!python/name:os.getcwd\n", "cannot read"),
    ],
)
def test_what_would_be_lost_is_refused(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(EpituneError, match=message):
        read_config(tmp_path / name)


def test_a_number_that_is_text_gets_a_warning(tmp_path):
    (tmp_path / "a.yaml").write_text("disease:\n  beta: 0,3\n")
    with pytest.warns(EpituneWarning, match="beta is the text '0,3'"):
        assert read_config(tmp_path / "a.yaml") == {"disease": {"beta": "0,3"}}
