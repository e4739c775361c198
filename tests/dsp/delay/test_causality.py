"""The verdict on whether a shared sound is an echo or the user's returned voice."""

from rtaec.dsp.delay.causality import SURE, context_log_odds, echo_log_odds


def test_unknown_cues_say_nothing():
    assert echo_log_odds(0.0, 0.0, 0.0) == 0


def test_ringing_alone_decides():
    assert echo_log_odds(3.0, 0.0, 0.0) >= SURE and echo_log_odds(-3.0, 0.0, 0.0) <= -SURE


def test_a_dry_copy_is_judged_by_what_each_signal_lacks():
    assert echo_log_odds(0.0, 0.5, 0.0) <= -SURE < 0 < echo_log_odds(0.0, 0.0, 0.5)


def test_loudspeakers_that_are_muted_for_long_do_not_make_a_room_a_return():
    assert echo_log_odds(4.0, 0.9, 0.0) > 0


def test_a_faint_copy_with_an_echo_after_it_is_a_return():
    assert context_log_odds(15.0, 10.0, 1.0) <= -SURE and context_log_odds(0.0, 0.0, 0.0) == 0
