import errno
import os

import pytest

from bmilang._atomic import atomic_write, check_writable
from bmilang.errors import InputError


def test_new_file_has_ordinary_permissions(tmp_path):
    with atomic_write(tmp_path / "new") as file:
        file.write(b"data")
    (tmp_path / "plain").write_bytes(b"")
    assert (tmp_path / "new").read_bytes() == b"data"
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_replacing_keeps_links_and_permissions(tmp_path):
    (tmp_path / "file").touch(mode=0o600)
    (tmp_path / "link").symlink_to("file")
    with atomic_write(tmp_path / "link") as file:
        file.write(b"new")
    assert (tmp_path / "file").read_bytes() == b"new"
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "disk full"), InputError)],
)
def test_failed_write_leaves_the_earlier_file_and_no_litter(tmp_path, failure, raised):
    (tmp_path / "file").write_bytes(b"earlier")
    with pytest.raises(raised), atomic_write(tmp_path / "file") as file:
        file.write(b"half")
        raise failure
    assert (tmp_path / "file").read_bytes() == b"earlier"
    assert os.listdir(tmp_path) == ["file"]


def test_check_writable(tmp_path):
    check_writable(tmp_path / "fine.mat")
    assert os.listdir(tmp_path) == []
    with pytest.raises(InputError, match="it is a folder"):
        check_writable(tmp_path)
    with pytest.raises(InputError, match="there is no folder"):
        check_writable(tmp_path / "absent" / "K.mat")
    with pytest.raises(InputError, match="cannot write"):
        check_writable(tmp_path / ("x" * 300))
