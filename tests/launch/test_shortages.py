"""A full disk and too few open files give one line that names the cause."""

import errno
import os
import resource
import sqlite3
import subprocess
from pathlib import Path

import pytest
from aiida import orm
from aiida.engine.daemon import execmanager
from click.testing import CliRunner

from aiida_longwave.cli import main
from aiida_longwave.engine.errors import LongwaveError, WriteFailed
from aiida_longwave.launch.foreground import run_in_foreground
from aiida_longwave.launch.shortages import naming_shortages

SILICON = Path(__file__).parents[2] / "structures" / "Si.cif"
RUN = ["aiida-longwave", "run", SILICON, "--ecut", "3.25", "--kmesh", "1", "1", "1", "--properties", "forces"]


def test_the_first_cause_is_named_and_other_errors_pass():
    with pytest.raises(LongwaveError, match="too many open files"), naming_shortages():
        try:
            raise OSError(errno.EMFILE, "in any language")
        except OSError as error:
            raise RuntimeError("the session was rolled back") from error
    with pytest.raises(LongwaveError, match="database cannot be used"), naming_shortages():
        sqlite3.connect("/dev/null/database")
    with pytest.raises(FileNotFoundError), naming_shortages():
        Path("/no such file").read_text()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_scratch_disk_ends_the_run_at_once(code, builder_for, monkeypatch):
    """AiiDA would try again for five minutes."""

    async def upload(*_, **__):
        Path("/dev/full").write_text("job")

    monkeypatch.setattr(execmanager, "upload_calculation", upload)
    lines = []
    with pytest.raises(WriteFailed, match=os.strerror(errno.ENOSPC)):
        run_in_foreground(builder_for(code), lines.append)
    assert len(lines) == 1 and orm.load_node(int(lines[0].split()[-1])).is_killed


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_database_that_can_no_longer_be_written_gives_one_line_and_results_then_works(code, tmp_path):
    with subprocess.Popen(RUN, stderr=subprocess.PIPE, text=True, cwd=tmp_path) as run:
        pk = next(int(line.split()[-1]) for line in run.stderr if line.startswith("Recording as"))
        resource.prlimit(run.pid, resource.RLIMIT_FSIZE, (1000, 1000))
        errors = run.stderr.read().splitlines()
    assert (run.returncode, len(errors)) == (1, 1) and errors[0].startswith("Error"), errors
    assert "disk" in errors[0] or os.strerror(errno.EFBIG) in errors[0]
    assert CliRunner().invoke(main, ["results"]).exit_code == 0 and orm.load_node(pk).is_killed


@pytest.mark.everything
@pytest.mark.parametrize("files", [64, 20])
def test_few_open_files_give_the_result_or_one_line(code, files, tmp_path):
    words = ["bash", "-c", f'ulimit -n {files}; exec "$@"', "bash", *RUN, "--no-cache"]
    done = subprocess.run(words, capture_output=True, text=True, cwd=tmp_path)
    assert "Traceback" not in done.stderr and done.returncode == (files < 64), done.stderr
    assert files == 64 or "too many" in done.stderr.splitlines()[-1]
