"""Replies stay in step. The instrument here answers "Qn?" with n, so a wrong pairing shows."""

from collections import deque
from itertools import count
from types import SimpleNamespace

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from lockfeed.controller.errors import InstrumentError, OverloadError, ReadingError
from lockfeed.drivers import LinkSettings
from lockfeed.drivers.transports import link as link_module
from lockfeed.drivers.transports.link import Link, Port
from lockfeed.drivers.transports.session import MissedReplyError, Session

IDENTITY = "ACME,Model 1,0,1.0"
OK = ("ok", 0, 0)


class Meter(Port):
    """Keeps its backlog when reopened, as behind a serial port. Time passes only by looks at the line.

    A fate is (what happens to a reply, looks before it arrives, looks before its copy or its rest does).
    """

    def __init__(self, fates=(), ending="\n"):
        self.fates, self.ending = deque(fates), ending
        self.line, self.commands = deque(), []

    def send(self, data):
        for command in data.decode().split():
            self.commands.append(command)
            if command.endswith("?"):
                self.answer(IDENTITY if command == "*IDN?" else command[1:-1])

    def answer(self, text):
        kind, first, second = self.fates.popleft() if self.fates else OK
        reply = (text + self.ending).encode()
        pieces = {
            "ok": [reply],
            "missing": [],
            "doubled": [reply, reply],
            "split": [reply[:1], reply[1:]],
            "garbled": [reply[:1] + b"\xb5" + reply[1:]],
            "unended": [text.encode() + b"\xb5"],
        }[kind]
        self.line.extend(map(list, zip((first, second), pieces, strict=False)))

    def receive(self, wait_s):
        if self.line and self.line[0][0] == 0:
            return self.line.popleft()[1]
        if self.line:
            self.line[0][0] -= 1
        return b""

    def close(self):
        pass


def open_session(meter):
    link = Link("meter", LinkSettings(address="COM1", timeout=100))
    link._open_port = lambda: meter
    link.open()
    return Session(link)


@pytest.fixture
def meter():
    return Meter()


@pytest.fixture
def session(meter):
    session = open_session(meter)
    assert session.identify() == IDENTITY
    meter.commands.clear()
    return session


fates = st.just(OK) | st.tuples(
    st.sampled_from(["ok", "missing", "doubled", "split", "garbled", "unended"]),
    st.integers(0, 6),
    st.integers(0, 6),
)


def run(schedule, ending="\n"):
    """Query as a loop would, reopening when told to. Returns the outcome of each query."""
    meter = Meter(schedule, ending)
    session, connected, outcomes = open_session(meter), False, []
    for number in range(1, 20 + 13 * len(schedule)):
        try:
            if not connected:
                session.link.open()
                assert session.identify() == IDENTITY
            connected = True
            assert session.query_number(f"Q{number}?") == number
            outcomes.append("good")
        except ReadingError:
            outcomes.append("bad")
        except InstrumentError:
            connected = False
            outcomes.append("reopened")
        if not (meter.fates or meter.line) and outcomes[-5:] == ["good"] * 5:
            break
    return outcomes


@settings(max_examples=200)
@given(st.lists(fates, max_size=16), st.sampled_from(["\n", "\r\n", "\r"]))
# A late identity from a failed resynchronisation, with a late reading behind it.
@example([OK] * 4 + [("ok", 2, 0), OK, OK, OK, ("ok", 3, 0), ("ok", 1, 0)], "\n")
# Backlogs of identities: a long one, and one that is mostly doubled.
@example([("ok", 3, 0), ("ok", 6, 0), ("ok", 6, 0), ("doubled", 5, 6), OK, OK, OK, ("ok", 1, 0)], "\n")
@example([("doubled", 0, 3), ("doubled", 5, 6), ("doubled", 3, 5), OK, ("doubled", 0, 4)], "\n")
def test_no_schedule_of_faults_pairs_a_reply_with_the_wrong_query(schedule, ending):
    assert run(schedule, ending)[-5:] == ["good"] * 5


def test_a_sound_link_costs_one_message_per_query(session, meter):
    assert [session.query_number(f"Q{n}?", f"SET{n}") for n in (1, 2)] == [1, 2]
    session.confirm()
    assert meter.commands == ["SET1", "Q1?", "SET2", "Q2?"]


@pytest.mark.parametrize("fate", [("ok", 1, 0), ("missing", 0, 0)])
def test_a_late_or_missing_reply_is_a_reading_error(session, meter, fate):
    meter.fates.append(fate)
    with pytest.raises(MissedReplyError, match=r"meter did not answer Q1\?"):
        session.query_number("Q1?")
    assert session.query_number("Q2?") == 2


def test_silence_through_the_resynchronisation_needs_the_link_reopened(session, meter):
    meter.fates.extend([("missing", 0, 0)] * 2)
    with pytest.raises(InstrumentError, match=r"meter at COM1: it did not answer Q1\?") as caught:
        session.query_number("Q1?")
    assert not isinstance(caught.value, ReadingError)


def test_a_duplicate_that_arrives_after_the_next_query_is_caught(session, meter):
    meter.fates.append(("doubled", 0, 1))
    assert session.query_number("Q1?") == 1
    with pytest.raises(ReadingError, match="more than one reply"):
        session.query_number("Q2?")
    assert session.query_number("Q3?") == 3


def test_a_duplicate_cannot_stand_in_for_a_lost_reply(session, meter):
    meter.fates.extend([("doubled", 0, 1), ("missing", 0, 0)])
    assert [session.query_number("Q1?"), session.query_number("Q2?", "SET")] == [1, 2]
    assert meter.commands.count("SET") == 1


def test_a_reading_that_truly_repeats_is_accepted_and_is_measured_twice_only_once(session, meter):
    assert [session.query_number("Q7?") for _ in range(5)] == [7] * 5
    assert meter.commands.count("Q7?") == 6


def test_a_missed_reply_that_overtakes_later_ones_is_caught(session, meter):
    meter.fates.append(("missing", 0, 0))
    with pytest.raises(MissedReplyError):
        session.query_number("Q1?")
    assert session.query_number("Q2?") == 2
    meter.line.append([1, b"1\n"])
    with pytest.raises(ReadingError, match="more than one reply"):
        session.query_number("Q3?")


def test_a_lasting_overload_costs_a_bounded_number_of_messages(session, meter):
    for _ in range(50):
        with pytest.raises(OverloadError, match=r"answered Q9.9E37\? with '9.9E37'"):
            session.query_number("Q9.9E37?")
    assert len(meter.commands) <= 50 * 2


def test_confirm_is_not_satisfied_by_a_doubled_identity(session, meter):
    meter.fates.extend([("doubled", 0, 0), ("missing", 0, 0)])
    session.write("SET1")
    session.confirm()
    session.write("SET2")
    with pytest.raises(InstrumentError):
        session.confirm()


def test_a_greeting_and_stale_readings_are_not_the_identity(meter):
    meter.line.extend([[1, b"Welcome\n"], [0, b"1.5\n"], [0, b"1.5\n"]])
    session = open_session(meter)
    assert session.identify() == IDENTITY
    assert session.query_number("Q1?") == 1


def test_half_a_line_left_in_a_serial_instrument_costs_one_query(meter):
    meter.fates.append(("missing", 0, 0))
    session = open_session(meter)
    assert (session.identify(), session.query_number("Q1?")) == (IDENTITY, 1)


def tick_at_each_look(monkeypatch, tick_s):
    """Time passes only when the link looks at the clock."""
    monkeypatch.setattr(link_module, "time", SimpleNamespace(perf_counter=count(1, tick_s).__next__))


@pytest.mark.parametrize("tick_s", [1, 3, 7, 1000])
@pytest.mark.parametrize("noise", [b"x" * 4096, b"x", b"1.5\n", b"\n"], ids=len)
def test_an_endless_stream_cannot_hold_a_query(session, meter, monkeypatch, noise, tick_s):
    tick_at_each_look(monkeypatch, tick_s)
    meter.receive = lambda wait_s: noise
    with pytest.raises(InstrumentError, match="sends without end"):
        session.query_number("Q1?")


def test_a_reply_that_came_while_this_computer_stalled_is_good(session, meter, monkeypatch):
    tick_at_each_look(monkeypatch, 10 * session.link.timeout_s)
    meter.fates.extend([("split", 0, 0)] * 3)
    assert [session.query_number(f"Q{n}?") for n in (11, 12, 13)] == [11, 12, 13]
