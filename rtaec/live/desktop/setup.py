"""What a run on a desktop's sound system asks for, and the set-ups that are refused."""

import dataclasses
import re
from collections.abc import Collection, Sequence

from rtaec.errors import InputError
from rtaec.live.desktop.choice import Choice, Listing, Role, T, describe
from rtaec.notices import Code, Notice

SINK, SOURCE = "rtaec_sink", "rtaec_mic"
MONITOR = ".monitor"  # PulseAudio's suffix for the input that carries what an output plays
STEREO = 2  # channels of the far end unless more are asked for, since the default output may change
# On macOS these have an input and an output of one name, as a headset has. But their input carries the far end.
_CABLES = re.compile(r"BlackHole|Soundflower|Loopback Audio|VB-Cable")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setup:
    mic: str | None = None
    speaker: str | None = None
    system_audio: bool | str = False  # or the name of an output to tap, or of an input that carries the far end
    send_to: str | None = None
    virtual: bool = False
    mic_channels: Sequence[int] | None = None
    loudspeakers: int | None = None  # channels of the far end
    played: int = 0  # channels that rtaec itself plays
    latency_ms: float | None = None

    @property
    def tapped(self) -> str | None:
        """None for the default output."""
        return self.system_audio if isinstance(self.system_audio, str) else self.speaker


def _role_of(listing: Listing[T], name: str, excluded: Collection[str]) -> Role:
    for find in (listing.exactly, listing.matching):
        outputs, inputs = find(name, "sink", excluded), find(name, "source", excluded)
        if inputs and _CABLES.match(inputs[0].name):
            return "source"
        if any(each in listing.devices("sink", excluded) for each in outputs):
            return "sink"
        if inputs:
            return "source"
    raise InputError(
        f"{listing.title} has no device that matches {name!r}; name one of these outputs to tap:\n"
        f"{describe(listing.devices('sink', excluded))}\nor an input that carries the far end:\n"
        f"{describe(listing.devices('source', excluded))}"
    )


def choose_tap(listing: Listing[T], setup: Setup, excluded: Collection[str]) -> Choice[T]:
    """The output to tap, or the input that carries the far end."""
    name = setup.tapped and setup.tapped.removesuffix(MONITOR)
    if name is not None and isinstance(setup.system_audio, str) and _role_of(listing, name, excluded) == "source":
        return Choice(listing, name, "source", excluded, "far-end input")
    tap = Choice(listing, name, "sink", excluded)
    if setup.speaker is not None and Choice(listing, setup.speaker, "sink", excluded).first != tap.first:
        raise InputError(
            f"{tap.first.name} is tapped, so what plays on {setup.speaker} would not be cancelled; "
            "name only one of them"
        )
    return tap


def refuse_own_voice(mic: str, far_end_input: str) -> None:
    if mic == far_end_input:
        raise InputError(
            f"{mic} would be both the microphone and the far end, which removes the voice; "
            "name the output that plays, or another microphone"
        )


def refuse_loops(cable: str, fed: Collection[str], mic: str, tap: str, loudspeaker: str | None) -> None:
    """`fed` are the devices that get what is played into `cable`."""
    remedy = "give --send-to a virtual cable that is used for nothing else (VB-Cable, BlackHole or a null sink)"
    if tap in fed:
        raise InputError(
            f"the voice that is sent to {cable} would come back as far end, since {tap} is tapped; {remedy}, "
            "and let programs play on the real loudspeaker, or name that with --system-audio"
        )
    if loudspeaker in fed:
        raise InputError(
            f"the voice that is sent to {cable} would come out of {loudspeaker}, where programs play the far end; "
            f"{remedy}"
        )
    if mic in fed:
        raise InputError(
            f"the voice that is sent to {cable} would come back through {mic}; name the real microphone with --mic"
        )


def nothing_played(tap: str) -> Notice:
    return Notice(
        Code.FAR_END_SILENT,
        f"{tap} has been silent so far, so there is nothing to cancel; "
        "if a program is playing, name its output as the system audio",
    )
