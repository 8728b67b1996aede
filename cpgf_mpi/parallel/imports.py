"""Importing on many ranks without each of them asking the file system for a thousand modules.

A cluster's file system answers such small requests slowly, and for all its users in turn. So rank 0
reads the modules, and the others get their compiled code in one message.
"""

import importlib
import importlib.util
import marshal
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType
from typing import Any, NamedTuple

FEWEST_RANKS = 8
"""The fewest ranks that share imports. With fewer, the file system is faster than rank 0."""


class _Module(NamedTuple):
    path: str
    package_folders: list[str] | None
    code: bytes


def import_together(comm: Any, names: Sequence[str]) -> None:
    """Import these modules on all ranks of an MPI communicator. Collective."""
    if comm.Get_rank() == 0:
        known = set(sys.modules)
        try:
            for name in names:
                importlib.import_module(name)
        finally:  # after a failure the others must not wait; they then fail in the same way
            comm.bcast(_code_of(set(sys.modules) - known))
        return
    finder = _Finder(comm.bcast(None))
    sys.meta_path.insert(0, finder)
    try:
        for name in names:
            importlib.import_module(name)
    finally:
        sys.meta_path.remove(finder)


def _code_of(names: set[str]) -> dict[str, _Module]:
    """The imported modules among `names` that come from Python source."""
    found = {}
    for name in names:
        spec = getattr(sys.modules[name], "__spec__", None)
        if spec and spec.name == name and type(spec.loader) is SourceFileLoader:
            folders = spec.submodule_search_locations
            code = marshal.dumps(spec.loader.get_code(name))
            found[name] = _Module(spec.loader.path, folders and list(folders), code)
    return found


class _Loader(SourceFileLoader):
    def __init__(self, name: str, module: _Module) -> None:
        super().__init__(name, module.path)
        self._code = module.code

    def get_code(self, fullname: str) -> CodeType:
        code: CodeType = marshal.loads(self._code)
        return code


class _Finder:
    def __init__(self, modules: dict[str, _Module]) -> None:
        self._modules = modules

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        if (module := self._modules.pop(name, None)) is None:
            return None
        return importlib.util.spec_from_file_location(
            name,
            module.path,
            loader=_Loader(name, module),
            submodule_search_locations=module.package_folders,
        )
