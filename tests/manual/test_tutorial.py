"""The tutorial works as written, from an empty folder, and prints what it says.

`--installation FOLDER` tests the program that is installed in that virtual environment instead,
through its own `cpgf`, `mpirun` and `python`.
"""

import contextlib
import io
import logging
import os
import re
import shlex
import subprocess
from pathlib import Path

from support.runs import ENVIRONMENT, ROOT, spawn

from cpgf_mpi.cli.main import main

PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL)
NOT_RUN = ("python3 -m venv", ". ~/cpgf/bin/activate", "pip install", "sbatch", "--device gpu")
"""These install the program, or need SLURM or a card."""


def blocks(language):
    return [text for kind, text in BLOCKS if kind == language]


class Checkout:
    """Runs in this process where it can, which saves starting one for each command."""

    def shell(self, line):
        words = shlex.split(line)
        if words[0] == "mpirun":
            assert words[3] == "cpgf"
            done = spawn(*words[4:], ranks=words[2])
            assert done.returncode == 0, done.stderr
            return done.stdout
        assert words[0] == "cpgf"
        with contextlib.redirect_stdout(io.StringIO()) as output:
            assert main(words[1:]) == 0
        return output.getvalue()

    def python(self, code):
        log = logging.getLogger("cpgf_mpi")
        with contextlib.redirect_stdout(io.StringIO()) as output:
            handler = logging.StreamHandler(output)
            log.addHandler(handler)
            try:
                exec(code, {})
            finally:
                log.removeHandler(handler)
        return output.getvalue()


class Installation:
    def __init__(self, folder):
        self.environment = {key: text for key, text in ENVIRONMENT.items() if key != "PYTHONPATH"}
        self.environment["PATH"] = f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"
        assert (folder / "bin/cpgf").exists(), f"the program is not installed in {folder}"

    def shell(self, line):
        done = subprocess.run(
            line, shell=True, env=self.environment, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    def python(self, code):
        Path("tutorial.py").write_text(code, "utf-8")
        return self.shell("python tutorial.py")


def test_the_tutorial(request, tmp_path, monkeypatch):
    folder = request.config.getoption("--installation")
    program = Installation(Path(folder).expanduser().absolute()) if folder else Checkout()
    monkeypatch.chdir(tmp_path)

    for text in blocks("toml"):
        name = text.splitlines()[0].removeprefix("# ")
        Path(name).write_text(text, "utf-8")
    printed = ""
    for line in "".join(blocks("sh")).splitlines():
        if not any(words in line for words in NOT_RUN):
            printed += program.shell(line)
    printed += program.python("\n".join(blocks("python")))

    quoted = "".join(blocks("text")).splitlines()
    assert [line for line in quoted if line not in printed] == [], printed
    pictures = re.findall(r"figures/tutorial/([\w.-]+)", PAGE)
    assert sorted(pictures) == sorted(path.name for path in tmp_path.glob("*.png"))
