"""An output that is a link or a pipe, or has a mode of its own, is written through and stays what it was."""

import os
import stat
import subprocess
import sys

import pytest

from jiqa.support.files import write_whole


def test_eval_writes_through_a_link_and_keeps_the_mode(ratings, tmp_path, jiqa_cli):
    (private := tmp_path / "private.csv").touch(0o600)
    (link := tmp_path / "link.csv").symlink_to("private.csv")
    (dangling := tmp_path / "page.html").symlink_to("site/new.html")
    assert jiqa_cli("eval", "--model=psnr", "--data", ratings, "--predictions", link, "--report", dangling)[0] == 0
    assert (link.is_symlink(), dangling.is_symlink(), stat.S_IMODE(private.stat().st_mode)) == (True, True, 0o600)
    assert (len(private.read_text().splitlines()), (tmp_path / "site/new.html").is_file()) == (41, True)
    err = jiqa_cli(
        "eval", "--model=psnr", "--data", ratings, "--predictions", tmp_path / "site/../x", "--report", tmp_path / "x"
    )[2]
    assert "Name two files" in err


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_file_keeps_its_mode(mode, tmp_path):
    write_whole(file := tmp_path / "a", "old")
    file.chmod(mode)
    write_whole(file, "new")
    assert (file.read_text(), stat.S_IMODE(file.stat().st_mode), os.listdir(tmp_path)) == ("new", mode, ["a"])


def test_a_pipe_is_written_to_through_a_link(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (link := tmp_path / "link").symlink_to(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_whole(link, "text")
        assert (reader.read(), link.is_symlink(), pipe.is_fifo()) == ("text", True, True)


def test_a_loop_of_links_is_an_error(tmp_path):
    (link := tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OSError, match="loop"):
        write_whole(link, "text")


def test_the_file_that_stdout_goes_to_keeps_what_is_printed(tmp_path):
    script = "import jiqa.support.files as f; print(1, flush=True); f.write_whole(f.Path('log'), '2'); print(3)"
    with (tmp_path / "log").open("w") as log:
        subprocess.run([sys.executable, "-c", script], stdout=log, cwd=tmp_path, check=True)
    assert (tmp_path / "log").read_text() == "1\n23\n"
