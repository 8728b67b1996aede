"""The sizes of this processor's caches, which set the tile width and the depth of a pass."""

import functools
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Caches:
    """The sizes of a core's caches, in bytes. The defaults are the smallest in current servers."""

    level1: int = 32 * 1024
    level2: int = 512 * 1024


@functools.cache
def local_caches() -> Caches:
    """This processor's cache sizes as Linux reports them, or the defaults elsewhere."""
    sizes = {}
    try:
        for index in Path("/sys/devices/system/cpu/cpu0/cache").glob("index*"):
            level, kind, size = (
                (index / name).read_text().strip() for name in ("level", "type", "size")
            )
            if kind != "Instruction" and level in ("1", "2"):
                sizes[f"level{level}"] = max(int(size.removesuffix("K")), 16) * 1024
    except (OSError, ValueError):
        return Caches()
    return Caches(**sizes)
