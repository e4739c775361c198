"""Listing, choosing and opening devices as Windows and macOS have them, after miniaudio.h 0.11 and catap 0.6."""

import os
import types

import miniaudio
import numpy as np
import pytest
from miniaudio import ffi, lib

from rtaec.live.desktop.choice import Choice
from rtaec.live.desktop.setup import Setup, choose_tap
from rtaec.live.desktop.streams import endpoint_stream, process_tap
from rtaec.live.desktop.streams import miniaudio as ours
from rtaec.live.desktop.streams.endpoints import Endpoint, Endpoints
from rtaec.live.realtime.flows import MIC
from rtaec.notices import Code
from tools.live.sound_servers import until


def device(name, role, key=None, is_default=False):
    return Endpoint(name=name, role=role, key=(key or name).encode(), is_default=is_default)


def listing(platform, outputs, inputs):
    return Endpoints(platform, [*(device(name, "sink") for name in outputs), *(device(n, "source") for n in inputs)])


@pytest.mark.parametrize("number", ["", "2- "])
def test_a_cables_two_ends_are_known_on_windows_and_a_mixer_is_no_cable(number):
    cable, mixer = f"({number}VB-Audio Virtual Cable)", "(VB-Audio Voicemeeter VAIO)"
    outputs = ["Speakers (Realtek)", f"CABLE Input {cable}", f"Voicemeeter Input {mixer}", f"Voicemeeter AUX {mixer}"]
    devices = listing("win32", outputs, ["Microphone (Realtek)", f"CABLE Output {cable}", f"Voicemeeter Out {mixer}"])
    assert devices.fed_by(f"CABLE Input {cable}") == {f"CABLE Input {cable}", f"CABLE Output {cable}"}
    assert all(devices.fed_by(output) == {output} for output in (outputs[0], outputs[3]))


@pytest.mark.parametrize(("name", "role"), [("AirPods", "sink"), ("blackhole", "source"), ("Line In", "source")])
def test_a_name_is_an_output_to_tap_unless_it_is_a_cable_or_only_an_input(name, role):
    devices = listing("darwin", ["AirPods", "BlackHole 2ch"], ["AirPods", "BlackHole 2ch", "Line In"])
    assert choose_tap(devices, Setup(system_audio=name), ()).role == role


def test_the_input_side_of_the_default_output_is_the_microphone_only_if_no_other_is_marked():
    headset = [device("Headset", role, is_default=True) for role in ("sink", "source")]
    for is_default, expected in (True, "Built-in"), (False, "Headset"):
        devices = Endpoints("darwin", [*headset, device("Built-in", "source", is_default=is_default)])
        assert Choice(devices, None, "source", ()).first.name == expected


def test_like_devices_are_told_apart_by_their_identifiers():
    left, right = device("Display", "sink", "left"), device("Display", "sink", "right", is_default=True)
    both = Endpoints("darwin", [left, right])
    assert Choice(both, None, "sink", ()).update(both).key == b"right"
    assert Choice(both, both.devices("sink", ())[0].name, "sink", ()).update(Endpoints("darwin", [left])) == left

    named = Choice(Endpoints("darwin", [left]), "Display", "sink", ())
    assert named.update(both).key == b"left" and named.update(Endpoints("darwin", [right])) is None
    assert named.update(Endpoints("darwin", [device("Display", "sink", "in another port")])) is not None


class System:
    """miniaudio's `lib` with its silent device, which runs at 44.1 kHz, in the place of the system's."""

    ma_backend_wasapi = ma_backend_coreaudio = lib.ma_backend_null

    def __init__(self):
        self.rate, self.channels, self.opened = 44100, 1, []

    def __getattr__(self, name):
        return getattr(lib, name)

    def ma_context_get_device_info(self, _context, _kind, _id, info):
        first_on_offer = 8000 if ours.PLATFORM == "darwin" else self.rate
        info.nativeDataFormats[0].sampleRate, info.nativeDataFormats[0].channels = first_on_offer, self.channels
        return 0

    def ma_device_init(self, context, config, device):
        if config.dataCallback and config.capture.pDeviceID:
            is_engines_period = config.periodSizeInFrames <= self.rate // 100
            buffer_s = 0.022 if is_engines_period else config.periods * config.periodSizeInFrames / self.rate
            self.opened.append(types.SimpleNamespace(buffer_s=buffer_s, usage=config.wasapi.usage))
        config.sampleRate, config.dataCallback = config.sampleRate or self.rate, ffi.NULL
        return lib.ma_device_init(context, config, device)


@pytest.fixture
def microphone(monkeypatch):
    """Starts a stream on it."""
    system, streams = System(), []
    monkeypatch.setattr(miniaudio, "lib", system)
    monkeypatch.setattr(endpoint_stream, "LOOK_EVERY_S", 0.01)

    def start(platform):
        monkeypatch.setattr(ours, "PLATFORM", platform)
        with ours.Context() as context:
            streams.append(
                endpoint_stream.EndpointStream(context, Choice(context.endpoints(), None, "source", ()), 0.5)
            )
        streams[-1].start(types.SimpleNamespace(role=MIC, channels=1, address=0, calls=np.zeros(1, np.int64)))
        return system, streams[-1]

    yield start
    assert all(stream.close() for stream in streams)


def test_core_audios_rate_is_the_present_one_and_not_the_first_on_offer(microphone):
    assert microphone("darwin")[1].rate == 44100


def test_wasapi_gives_the_whole_buffer_and_the_priority_of_audio(microphone):
    opened = microphone("win32")[0].opened[0]
    assert opened.buffer_s >= 0.5 and opened.usage == lib.ma_wasapi_usage_pro_audio


def test_a_microphone_that_facetime_has_changed_is_opened_again_with_a_warning(microphone, caplog):
    system, _ = microphone("darwin")
    system.rate, system.channels = 48000, 3
    until(lambda: len(system.opened) == 2)
    assert "FaceTime" in caplog.text and "runs at 48000 Hz" in caplog.text


def test_a_tap_mixes_in_the_centre_of_surround_sound():
    served, session = [], types.SimpleNamespace(start=list)
    catap = types.SimpleNamespace(record_device=lambda *_, **__: session)
    flow, zeros = types.SimpleNamespace(channels=2), process_tap._Zeros()
    capture = process_tap._Capture(catap, device("Receiver", "sink"), [], flow, 48000, zeros)
    capture._serve = lambda _flow, frames, _dropout: served.append(frames)
    form = types.SimpleNamespace(sample_rate=48000.0, num_channels=6, bytes_per_sample=4, is_float=True)
    capture._take(types.SimpleNamespace(format=form, data=np.eye(6, dtype="<f4").tobytes()))
    np.testing.assert_array_equal(served[0], [[1, 0], [0, 1]] * 3)


@pytest.mark.parametrize(("has_played", "code"), [(False, Code.FAR_END_SILENT), (True, Code.NO_PERMISSION)])
def test_only_rtaecs_own_sound_proves_that_the_permission_is_missing(has_played, code):
    """Another program may be playing zeros."""
    other = types.SimpleNamespace(pid=os.getpid() + 1, is_outputting=True)
    catap = types.SimpleNamespace(list_audio_processes=lambda: [other])
    notice = process_tap.ProcessTap.denial(types.SimpleNamespace(_catap=catap, name="", _has_played=lambda: has_played))
    assert notice.code == code and "iTerm2" in notice.text
