import pytest

from jaxsar.core.mailbox import Mailbox


def test_the_newest_value_wins_unless_values_are_merged():
    newest, sums = Mailbox(), Mailbox(lambda old, new: old + new)
    assert [newest.put(value) for value in (1, 2, 3)] == [sums.put(value) for value in (1, 2, 3)] == [False, True, True]
    assert (newest.take(), sums.take(), newest.take(0.01)) == (3, 6, None)


def test_a_failure_reaches_the_thread_that_waits():
    mailbox = Mailbox()
    mailbox.serve(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mailbox.take()
