"""What a program tells of a queued far end. None of it is a fact, so each hint only says where to look.

Times are the stream's sample numbers.
"""

from rtaec.dsp.align.position import move
from rtaec.dsp.align.scout import hurry
from rtaec.dsp.supervise.registration import await_reply
from rtaec.dsp.supervise.relocation import keep_paths
from rtaec.dsp.supervise.replay import mark_change
from rtaec.dsp.supervise.state import Supervisor, leader
from rtaec.jit.kernels import entry


@entry
def expect_reply(state: Supervisor, at: int) -> None:
    """Queued audio begins here, and will sound at some unknown later time."""
    if state.control.fixed:
        return
    keep_paths(state)
    await_reply(state.registration, at)
    hurry(state.scout)
    state.searchable_at = at + int(state.far.delay) * (leader(state) >= 0)
    mark_change(state.replay, at)


@entry
def expect_cut(state: Supervisor, at: int) -> None:
    """Playback was cut here, but some of what was on its way may still sound."""
    awaited, control = state.registration.awaited, state.control
    state.cut_until = at + int(control.longest if awaited else state.far.delay) + control.tail


@entry
def expect_slip(state: Supervisor, samples: int) -> None:
    """The microphone seems to have lost so many samples, or to have gained them if they are negative."""
    keep_paths(state)
    move(state.far.history, samples)
    state.cut_until, state.slipped = state.cut_until - samples, True
