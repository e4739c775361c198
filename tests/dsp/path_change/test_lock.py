from hypothesis import given
from hypothesis import strategies as st

from rtaec.dsp.path_change import lock
from rtaec.dsp.path_change.lock import FOLLOWING, LOST, SEARCHING, SETTLING, Lock

RATE = 1000


def test_the_way_from_searching_to_following_and_back():
    state, states = Lock(RATE), []
    for event in (lock.prove, lock.find, lock.prove, lock.restart, lock.prove, lock.lose, lock.regain, lock.let_go):
        event(state)
        states.append(state.state)
    assert states == [SEARCHING, SETTLING, FOLLOWING, SETTLING, FOLLOWING, LOST, FOLLOWING, SEARCHING]


@given(st.lists(st.sampled_from([lock.find, lock.prove, lock.restart, lock.regain, lock.lose, lock.let_go])))
def test_no_events_leave_it_lost_for_good(events):
    state = Lock(RATE)
    for now, event in enumerate(events):
        lock.tick(state, now)
        event(state)
    lock.tick(state, len(events) + round(lock.LOST_S * RATE))
    assert state.state != LOST and not (lock.was_lost(state) or lock.is_fresh(state))
