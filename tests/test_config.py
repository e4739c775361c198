import codecs
import contextlib
import dataclasses

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from kit import ROOT

from rtaec import Config, EchoCanceller, InputError
from rtaec.cli.main import build_parser
from rtaec.cli.options import read_config
from rtaec.config import as_config

KEYS = [field.name for field in dataclasses.fields(Config)]
TEXT = "# Räume\ntail_ms: 128\nsuppression: 1e-2\nlinear: no\n"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("config") / "settings.yaml"


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace(": ", ":\t").encode(),
        TEXT.replace("128", "0128").encode(),
        TEXT.replace("128", "'128'").encode(),
    ],
)
def test_files_as_editors_save_them(path, data):
    path.write_bytes(data)
    assert Config.load(file=path) == Config(tail_ms=128, suppression=0.01)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("tail_mss: 1", "'tail_mss'; did you mean 'tail_ms'"),
        ("tail_ms: 1e9", "8 to 2000"),
        ("tail_ms: .nan", "tail_ms must be"),
        ("tail_ms: 1,5", "'1,5'"),
        ("block: 500", "try 496"),
        ("block: true", "whole number"),
        ("linear: 1", "true or false"),
        ("distance: far", "kalman or euclidean"),
        ("block: 64\nblock: 128", "line 2: block is set twice"),
        ("a: &a [1]\nb: *a", "aliases"),
        ("tail_ms:128", "space after the colon"),
        ("version: 2", "upgrade"),
        ("#" * 70000, "limit"),
        ("[" * 5000, "settings.yaml"),
    ],
    ids=range(14),
)
def test_mistakes_are_named(path, text, words):
    path.write_text(text)
    with pytest.raises(InputError, match=words):
        Config.load(file=path)


values = st.recursive(st.none() | st.booleans() | st.integers() | st.floats() | st.text(), st.lists, max_leaves=3)
documents = st.dictionaries(st.sampled_from([*KEYS, "version"]), values, max_size=3).map(yaml.safe_dump).map(str.encode)


@given(st.binary() | documents | st.text("ab:-[]{}!&*%|>'\"\n 1.e").map(str.encode))
def test_any_file_is_refused_or_gives_a_config_that_survives_saving(path, data):
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        config = Config.load(file=path)
        path.write_text(yaml.safe_dump(dataclasses.asdict(config)))
        assert Config.load(file=path) == config


def test_overrides_come_in_order(path):
    path.write_text("tail_ms: 100\nblock: 64\nneighbours: 9")
    words = f"bench --block 256 --set block=128 --set tail_ms=200 --config {path} --preset paper".split()
    assert read_config(build_parser().parse_args(words)) == Config.load("paper", block=256, tail_ms=200, neighbours=9)


def test_every_way_to_give_a_config(path):
    path.write_text("block: null")
    for config in ("low-latency", path, str(path), {"block": None}, Config(block=None)):
        assert EchoCanceller(config=config).config == Config.load("low-latency")


def test_keys_override_the_callers_own_preset_and_a_whole_config_replaces_it(path):
    path.write_text("block: 256")
    assert as_config(None, "recognition") == Config.load("recognition") != Config()
    for keys in (path, {"block": 256}):
        assert as_config(keys, "recognition") == Config.load("recognition", block=256)
    assert as_config("default", "recognition") == as_config(Config(), "recognition") == Config()


def test_a_config_is_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Config().block = 64


def test_the_manual_lists_every_key():
    manual = (ROOT / "docs" / "configuration.md").read_text()
    assert [key for key in KEYS if f"| `{key}` |" not in manual] == []
