"""Batch lists and settings that were not saved as Unicode, or not spelt as the manual has them."""

import locale
from pathlib import Path

import pytest

from rtaec import Config, InputError
from rtaec.offline.pair_list import find_pairs

# The second bytes of the Japanese and the traditional Chinese name include a backslash and a bar.
NAMES = {"cp1251": "запись", "cp866": "запись", "cp932": "表ポ音", "gbk": "录音", "cp949": "녹음", "cp950": "功會"}


def saved(folder, text, encoding):
    (folder / "list.csv").write_bytes(text.encode(encoding))
    return folder / "list.csv"


@pytest.mark.parametrize(("encoding", "name"), [*NAMES.items(), ("cp1250", "řeč"), ("cp1252", "søster")])
@pytest.mark.parametrize("delimiter", ",|")
def test_the_files_that_exist_tell_the_code_page(tmp_path, encoding, name, delimiter):
    (tmp_path / f"{name}.wav").touch()
    text = f"mic,far_end,output\n{name}.wav,far.wav,{name}2.wav".replace(",", delimiter)
    ((inputs, output),) = find_pairs(saved(tmp_path, text, encoding))
    assert (inputs.mic, output) == (tmp_path / f"{name}.wav", Path(f"{name}2.wav"))


@pytest.mark.parametrize(("encoding", "name"), [*NAMES.items(), ("cp1251", "да"), ("gbk", "音")])
def test_output_names_that_cannot_be_told_are_refused(tmp_path, encoding, name):
    with pytest.raises(InputError, match=r"code page.*UTF-8"):
        find_pairs(saved(tmp_path, f"mic,far_end,output\na.wav,b.wav,{name}.wav", encoding))


@pytest.mark.parametrize(("system", "encoding", "name"), [("UTF-8", "cp1252", "Größe"), ("cp1251", "cp1251", "запись")])
def test_an_assumed_code_page_is_named(tmp_path, monkeypatch, system, encoding, name):
    warnings = []
    monkeypatch.setattr(locale, "getencoding", lambda: system)
    monkeypatch.setattr("logging.Logger.warning", lambda _, text, *values: warnings.append(text % values))
    (item,) = find_pairs(saved(tmp_path, f"mic,far_end,output\na.wav,b.wav,{name}.wav", encoding))
    assert item.output == Path(f"{name}.wav") and encoding in warnings[0]


@pytest.mark.parametrize(("encoding", "name"), NAMES.items())
def test_titles_and_comments_may_be_in_any_code_page(tmp_path, encoding, name):
    (item,) = find_pairs(saved(tmp_path, f"{name}\nmic,far_end,note\na.wav,b.wav,{name}", encoding))
    assert item.output == Path("a_clean.wav")
    assert Config.load(file=saved(tmp_path, f"tail_ms: 100  # {name}", encoding)).tail_ms == 100


def test_settings_in_quotes_and_capitals(tmp_path):
    file = saved(tmp_path, 'version: "1"\nmethod: PUBLISHED\nsearch: " Exhaustive"\nlinear: "True"', "ascii")
    assert Config.load(file=file) == Config(method="published", search="exhaustive", linear=True)


@pytest.mark.parametrize(
    ("version", "advice"), [("2", "upgrade"), (0, "write version: 1"), ("one", "write version: 1")]
)
def test_only_a_newer_version_is_told_to_upgrade(version, advice):
    with pytest.raises(InputError, match=advice):
        Config.load(version=version)
