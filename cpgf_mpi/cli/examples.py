"""The example jobs, scripts and SLURM templates that come with the package."""

import functools
from pathlib import Path

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import format_value, suggest

_KINDS = ".toml", ".py", ".sbatch"


def _examples() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel has the jobs inside the package, and a checkout has them beside it.
    folder = package / "jobs" if (package / "jobs").is_dir() else package.parent / "jobs"
    paths = sorted(path for path in folder.rglob("*") if path.suffix in _KINDS)
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in paths}


def catalogue() -> str:
    """Each example's name, with the first comment of its file."""
    lines = []
    for name, path in _examples().items():
        comment = next(
            line for line in path.read_text("utf-8").splitlines() if line.startswith("# ")
        )
        lines.append(f"{name:31} {comment[2:]}")
    return "\n".join(lines)


def copy(name: str, target: Path | None) -> Path:
    """Write an example to a new file."""
    examples = _examples()
    if (source := examples.get(functools.reduce(str.removesuffix, _KINDS, name.lower()))) is None:
        raise InputError(f"there is no example {format_value(name)}; {suggest(name, examples)}")
    target = target or Path("job.toml" if name == "demo" else source.name)
    if (source.suffix == ".py") != (target.suffix == ".py"):
        kind = "a Python script" if source.suffix == ".py" else "no Python script"
        raise InputError(
            f"the example is {kind}; name the file {target.with_suffix(source.suffix)}"
        )
    try:
        with target.open("xb") as file:
            file.write(source.read_bytes())
    except OSError as error:
        raise InputError(f"cannot create {target}: {error.strerror}; name another file") from None
    return target
