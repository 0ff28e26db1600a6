import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambandit.errors import InputError
from streambandit.logs.formats.toml import read_toml

CLEAN = '# Réglages\nname = "Zoë"\nseed = 3\n'


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r") + "\x1a",
        CLEAN.replace('"Zoë"', "“Zoë”").replace(" = ", "\xa0=\xa0"),
    ],
)
def test_an_untidy_file_gives_the_clean_values(saved, content):
    assert read_toml(saved(content)) == {"name": "Zoë", "seed": 3}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("seed = 1\npolicy = uniform\n", "line 2: .*text in quotes"),
        ("explore = 0,5\n", "line 1: .*decimal point"),
        ('out = "C:\\Users\\me"\n', "single quotes"),
        ('\nname = "Наташа"'.encode("cp1251"), "line 2: .*UTF-8"),
        ("a = " + "[" * 5000, "nests too deeply"),
    ],
    ids=range(5),
)
def test_a_fault_is_explained(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_toml(saved(content))


@given(st.binary())
def test_any_bytes_give_tables_or_a_clear_error(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        assert isinstance(read_toml(path), dict)
