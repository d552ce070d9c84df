from isacjax.experiments.backlog import Backlog


def drain(kinds, deadly):
    """What one worker tries, and what fails, if it dies on the solves in `deadly`."""
    backlog, tried, failed = Backlog(kinds), [], {}
    while backlog:
        tried.append(index := backlog.take("worker", ["worker"]))
        if index in deadly:
            failed |= backlog.lose(index)
        else:
            backlog.finish(index)
    return tried, failed


def test_deadly_draws_fail_alone():
    assert drain("aab", {0})[0] == [0, 0, 0, 1, 2]
    assert list(drain("aaaaaa", {1, 2, 3, 4})[1]) == [1, 2, 3, 4]


def test_a_size_that_kills_on_every_draw_is_given_up_and_the_others_run():
    tried, failed = drain("aaaaabb", range(5))
    assert set(tried) == {0, 1, 2, 5, 6}
    assert ["not tried" in failed[index] for index in range(5)] == [False] * 3 + [True] * 2


def test_workers_keep_to_what_they_compiled_and_share_what_is_left():
    backlog = Backlog("aabbbb")
    assert [backlog.take(worker, "xy") for worker in "xyyxxy"] == [0, 2, 3, 1, 4, 5]
