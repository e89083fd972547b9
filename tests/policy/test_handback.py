from hybrid_opt.policy.handback import LONGEST_INTERVAL, Handback


def test_the_step_ramps_up_is_cut_on_harm_and_is_let_go():
    handback, scales = Handback(0), []
    for harmed in (False, False, True, *[False] * 12):
        assert not handback.finished
        scales.append(1 / handback.scale)
        handback.record(0, harmed)
    assert scales[:10] == [32, 16, 8, 32, 16, 8, 4, 2, 1, 1]
    assert handback.finished


def test_a_step_that_may_not_grow_is_checked_less_often_but_for_ever():
    handback = Handback(0)
    for _ in range(20):
        handback.record(0, harmed=False)
        handback.limit(1 / 64)
    assert (handback.scale, handback.finished, handback.ramping) == (1 / 64, False, False)
    assert handback.check_due(LONGEST_INTERVAL)
    assert not handback.check_due(LONGEST_INTERVAL - 1)
