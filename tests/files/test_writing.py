import os
import subprocess

import pytest

from ldnn_cli.files.writing import replacing, write_text
from tests.conftest import COMMAND, write


@pytest.mark.parametrize("target", ["/dev/stdout", "/dev/fd/1", "log"])
def test_output_to_a_redirected_stream_keeps_what_it_held(folder, target):
    with (log := write("log", "earlier\n")).open("ab") as stream:
        subprocess.run([*COMMAND, "solve", "exp2", "-q", "--output", target], stdout=stream, check=True)
    assert log.read_text().startswith("earlier\nx,y,")
    assert "converged" in log.read_text()


def test_a_replaced_file_keeps_its_mode_and_its_other_names(folder):
    (path := write("a", "old")).chmod(0o600)
    os.symlink("a", "soft")
    write_text(folder / "soft", "new")
    assert (path.read_text(), path.stat().st_mode & 0o777, os.path.islink("soft")) == ("new", 0o600, True)
    os.link("a", "hard")
    write_text(path, "newer")
    assert (folder / "hard").read_text() == "newer"
    with pytest.raises(ZeroDivisionError), replacing(path) as file:
        file.write(b"half" * (1 // 0))
    assert (path.read_text(), len(os.listdir())) == ("newer", 3)
