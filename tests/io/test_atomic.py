import pytest

from isacjax.io.atomic import atomic_write, check_writable


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_it_writes_through_a_link_and_keeps_the_mode(tmp_path):
    path, link = tmp_path / "result.txt", tmp_path / "link.txt"
    path.write_text("old")
    path.chmod(0o600)
    link.symlink_to(path)
    with atomic_write(link) as temporary:
        assert temporary.suffix == ".txt"
        temporary.write_text("new")
        assert path.read_text() == "old"
    assert link.is_symlink() and path.read_text() == "new"
    assert path.stat().st_mode & 0o777 == 0o600


def test_check_writable_names_the_cause_and_leaves_nothing(tmp_path):
    with pytest.raises(OSError, match="no folder"):
        check_writable(tmp_path / "missing" / "a.npz")
    with pytest.raises(OSError, match="not a regular file"):
        check_writable(tmp_path)
    check_writable(tmp_path / "a.npz")
    assert not list(tmp_path.iterdir())
