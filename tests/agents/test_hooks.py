"""A framework that lacks what an adapter listens to."""

import importlib
import pkgutil
import sys

import pytest

from rtaec import InputError


@pytest.mark.parametrize(
    ("adapter", "owner", "methods"),
    [
        ("pipecat", "pipecat.transports.base_output:BaseOutputTransport", ["write_frame", "write_audio_frame"]),
        ("livekit", "livekit.agents.voice.io:AudioOutput", ["clear_buffer"]),
        ("livekit", "livekit.rtc:AudioSource", ["capture_frame"]),
    ],
)
def test_it_is_refused_as_the_adapter_is_imported(monkeypatch, adapter, owner, methods):
    for method in methods:
        monkeypatch.delattr(pkgutil.resolve_name(owner), method, raising=False)
    monkeypatch.delitem(sys.modules, f"rtaec.{adapter}", raising=False)
    with pytest.raises(InputError, match=rf"{adapter}\S* \d.* has no .*{methods[-1]}; .*pip install"):
        importlib.import_module(f"rtaec.{adapter}")
