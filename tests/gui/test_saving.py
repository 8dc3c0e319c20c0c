"""A rig file that is open in the window and in an editor at once."""

import pytest

from lockfeed.controller.settings.rigfile import RigFile

MINE, THEIRS = "amplitude = 0.2", "# realigned on Monday\n"


@pytest.fixture
def path(window, bench):
    """Open in the form, on account of its amplitude."""
    RigFile.read(bench.path).edited({("axes", 0, "amplitude"): 50}).save()
    window.open_rig(bench.path)
    return bench.path


def text(path):
    return path.read_text(encoding="utf-8")


def edit_inside(user):
    user.type(user.window.page.field(("axes", 0, "amplitude")).editors[0], "0.2")


def edit_outside(path):
    path.write_text(theirs := text(path) + THEIRS, encoding="utf-8")
    return theirs


def test_an_edit_from_outside_survives_every_answer(user, window, path):
    edit_inside(user)
    theirs = edit_outside(path)
    window.menus.save.trigger()
    user.press("Cancel")
    assert text(path) == theirs
    assert window.modified

    window.menus.save.trigger()
    user.press("Save under another name…")
    user.name_file(path.with_name("mine.toml"))
    assert text(path) == theirs
    assert MINE in text(path.with_name("mine.toml"))
    assert not window.modified


def test_replacing_keeps_a_copy_under_a_name_that_is_free(user, window, path):
    (earlier := path.with_name("cavity-replaced-1.toml")).write_bytes(b"last week")
    edit_inside(user)
    theirs = edit_outside(path)
    window.close()
    user.press("Save")
    assert window.isVisible()
    user.press("Replace it, and keep a copy")
    assert MINE in text(path)
    assert text(path.with_name("cavity-replaced-2.toml")) == theirs
    assert earlier.read_bytes() == b"last week"
    assert not window.isVisible()


def test_a_window_with_no_changes_writes_nothing(window, path):
    theirs = edit_outside(path)
    window.menus.save.trigger()
    assert text(path) == theirs


def test_opening_the_same_file_again_shows_what_was_just_saved(user, window, path):
    user.type(window.page.field(("axes", 0, "amplitude")).editors[0], "60")
    window.open_rig(path)
    user.press("Save")
    assert window.file.text == text(path)
    assert "amplitude = 60" in text(path)


def test_reconnecting_takes_up_a_correction_made_outside(user, window, bench):
    window.open_rig(bench.path)
    RigFile.read(bench.path).edited({("axes", 0, "amplitude"): 0.2}).save()
    first = window.live
    window.menus.reopen.trigger()
    user.until(lambda: window.live is not first)
    assert MINE in window.file.text
    assert not window.modified


def test_a_question_does_not_outlive_its_page(user, window, path):
    window.menus.save_as.trigger()
    dialog = user.dialog()
    window.menus.start.trigger()
    assert not dialog.isVisible()
