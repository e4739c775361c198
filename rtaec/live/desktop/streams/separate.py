"""System audio where the microphone and the tap are separate streams: on PulseAudio, Windows and macOS."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

from rtaec.errors import InputError, RtaecError
from rtaec.live.cards.formats import PERIOD_S
from rtaec.live.desktop.setup import STEREO, Setup, nothing_played
from rtaec.live.desktop.streams import miniaudio
from rtaec.live.desktop.streams.opening import ChosenStreams
from rtaec.live.desktop.streams.process_tap import ProcessTap
from rtaec.live.desktop.streams.pulseaudio import add_virtual_microphone, remove_virtual_microphone
from rtaec.live.realtime.crossing import crossing
from rtaec.live.realtime.flows import CABLE, MIC, SPEAKER, TAP, Flow, Junction, Stream
from rtaec.live.realtime.join import KEPT_S, LEAST_ROOM_S
from rtaec.live.realtime.pipeline import Pipeline
from rtaec.live.realtime.playback import Playback, silent_playout
from rtaec.notices import Notice
from rtaec.support.samples import pick_channels

# By which the cable is read behind the microphone, besides the buffer: the wait for the far end, a period of the
# microphone, and room for the cable's own follower.
SEND_DELAY_S = LEAST_ROOM_S + PERIOD_S + LEAST_ROOM_S


class SeparateStreams:
    """The canceller runs at the microphone's rate."""

    captured = True

    def __init__(self, setup: Setup) -> None:
        if setup.virtual and miniaudio.PLATFORM != "linux":
            raise InputError(
                "--virtual needs PipeWire or PulseAudio; here, install VB-Cable (Windows) or BlackHole (macOS), "
                "and name it with --send-to"
            )
        streams = self._streams = ChosenStreams(setup)
        self._picked = pick_channels(setup.mic_channels or [1], streams.mic.channels, streams.mic.name)
        self.rate, self.name, self.microphones = streams.mic.rate, streams.mic.name, len(self._picked)
        self.loudspeakers, self.monitors = setup.loudspeakers or STEREO, setup.virtual or streams.cable is not None
        self.playback, self._virtual = None, setup.virtual
        if setup.played and streams.speaker is not None:
            self.playback = Playback(streams.speaker.name, setup.played, streams.speaker.rate, streams.buffer_s)
        self._started: list[Stream] = []
        self._undo = contextlib.ExitStack()

    @property
    def tapped(self) -> str:
        return self._streams.tap.name

    def silence_notice(self) -> Notice:
        tap = self._streams.tap
        return (tap.denial() if isinstance(tap, ProcessTap) else None) or nothing_played(tap.name)

    def open(self, pipeline: Pipeline, block: int) -> None:
        streams, outputs, cable, sent = self._streams, pipeline.out.shape[1], self._streams.cable, None
        if self._virtual:
            add_virtual_microphone(self.rate, outputs)
            self._undo.callback(remove_virtual_microphone)
            cable = streams.virtual_microphone(outputs)
        if cable is not None:
            sent = crossing(outputs, self.rate, cable.rate, SEND_DELAY_S + streams.buffer_s, KEPT_S)
        # The microphone waits a little for its far end, which keeps that ahead of the echo while the clocks settle.
        tapped = crossing(self.loudspeakers, streams.tap.rate, self.rate, -LEAST_ROOM_S, streams.tap.patience_s)
        playout = self.playback.playout if self.playback else silent_playout()
        junction = Junction(pipeline, self._picked, tapped, playout, sent)
        # macOS knows our process, and so can leave it out of the tap, only once it has a stream.
        roles = {MIC: streams.mic, CABLE: cable, TAP: streams.tap, SPEAKER: streams.speaker}
        self._flows = {
            stream: Flow(junction, role, stream.channels, stream.patience_s) for role, stream in roles.items() if stream
        }
        for stream, flow in self._flows.items():
            self._started.append(stream)
            stream.start(flow)

    def fault(self) -> str | None:
        return next(filter(None, (stream.fault() for stream in self._started)), None)

    def close(self, dead: bool) -> bool:
        with ThreadPoolExecutor() as pool:  # each may take its time over a server that has died
            closed = list(pool.map(lambda stream: stream.close(), self._started))
        with contextlib.suppress(RtaecError):
            self._undo.close()
        return all(closed)
