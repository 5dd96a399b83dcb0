"""A file is replaced whole or not at all."""

import errno
import os
import stat

import pytest

from tmtl._files import atomic_path


@pytest.fixture
def target(tmp_path):
    path = tmp_path / "model.tmtl"
    path.write_text("old")
    return path


def test_writers_of_one_target_do_not_share_a_draft(target):
    with atomic_path(target) as first:
        first.write_text("first")
        with atomic_path(str(target)) as second:
            second.write_text("second")
            assert (target.read_text(), second.suffix) == ("old", ".tmtl")
        assert target.read_text() == "second"
    assert target.read_text() == "first"
    assert list(target.parent.iterdir()) == [target]


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
def test_a_failure_leaves_the_folder_as_it_was(target, error):
    def write():
        with atomic_path(target) as draft:
            draft.write_text("half")
            raise error

    with pytest.raises(type(error)) as raised:
        write()
    assert getattr(raised.value, "filename", str(target)) == str(target)
    assert (target.read_text(), list(target.parent.iterdir())) == ("old", [target])


def test_permissions_are_those_of_a_plain_write(target):
    new, usual = target.with_name("n" * 255), target.stat().st_mode
    target.chmod(0o640)
    for path in (new, target):
        with atomic_path(path) as draft:
            draft.write_text("new")
    assert (new.stat().st_mode, stat.S_IMODE(target.stat().st_mode)) == (usual, 0o640)


def test_a_link_stays_a_link(target):
    (link := target.with_name("latest")).symlink_to(target)
    with atomic_path(link) as draft:
        draft.write_text("new")
    assert (link.is_symlink(), target.read_text()) == (True, "new")


def test_an_unusable_target_is_refused_by_name_before_any_work(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, kind in {"absent/x": FileNotFoundError, "": IsADirectoryError, "pipe": ValueError}.items():
        with pytest.raises(kind, match=str(tmp_path / name)), atomic_path(tmp_path / name):
            pytest.fail("entered")


def test_the_content_is_synced_before_the_rename_and_the_folder_after_it(target, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((stat.S_ISDIR(os.fstat(fd).st_mode), target.read_text())))
    with atomic_path(target) as draft:
        draft.write_text("new")
    assert synced == [(False, "old"), (True, "new")]
