from lockfeed.controller import Event
from lockfeed.controller.clock import SimulatedClock
from lockfeed.controller.feed import Feed, Subscription
from lockfeed.controller.hardware.journal import Journal
from lockfeed.controller.notices import after_message, is_about_notice
from lockfeed.controller.states import NOTICES, Notice


def test_a_notice_that_is_given_again_has_the_last_word():
    feed, notice = Feed(), NOTICES[Notice.PICKUP]
    journal, news = Journal(SimulatedClock(), feed), feed.add(Subscription())
    journal.give(notice)
    journal.take_back(notice)
    assert journal.notices == ()
    journal.give(notice)
    first, second, third = (item.message for item in news.drain() if isinstance(item, Event))
    assert (first, third, journal.notices) == (notice, notice, (notice,))
    assert "taken back" in second
    assert is_about_notice(second)


def test_a_new_period_replaces_the_last():
    faint, slowed = NOTICES[Notice.FAINT].format(period=48), NOTICES[Notice.SLOWED].format(period=96)
    assert after_message([faint, "The lamp is on."], slowed) == ("The lamp is on.", slowed)
