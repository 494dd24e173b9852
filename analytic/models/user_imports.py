"""The helper modules that a user's file imports.

Python keeps one module of a name for a whole process, and its bytecode cache can miss an edit made
within the same second. Either would let a check pass on other code than that beside the file.
"""

import site
import sys
import sysconfig
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

_NEVER_HELPERS = {*sys.stdlib_module_names, "__main__", "analytic", "harness"}
_LIBRARY_FOLDERS = [sysconfig.get_path("stdlib"), site.getusersitepackages()]
_LIBRARY_FOLDERS += site.getsitepackages()
_STARTED_S = time.time()


class _UncachedLoader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


class Helpers:
    """What one loading of one file has imported, and has added to the search path."""

    _latest: "Helpers | None" = None
    """Those in `sys.modules` now. They stay there, so that their classes can be pickled."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._beside = {entry.stem for entry in folder.glob("*.py")}
        self._beside |= {entry.parent.name for entry in folder.glob("*/__init__.py")}
        self._names: set[str] = set()
        self._modules: dict[str, ModuleType] = {}
        self._added_paths: list[str] = []

    @contextmanager
    def active(self) -> Iterator[None]:
        """While the file's code runs, its imports find these helpers and no namesakes."""
        if Helpers._latest is not None:
            Helpers._latest._withdraw()
        Helpers._latest = self
        shadowed = {top for top in list(sys.modules) if "." not in top and self._shadows(top)}
        hidden = {
            name: sys.modules.pop(name)
            for name in list(sys.modules)
            if name.partition(".")[0] in shadowed
        }
        sys.modules.update(self._modules)
        outer_paths = list(sys.path)
        sys.path[:0] = [*self._added_paths, str(self._folder)]
        sys.path_importer_cache.pop(str(self._folder), None)
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self._modules = {name: sys.modules[name] for name in self._names & sys.modules.keys()}
            sys.modules.update(hidden)
            known = [*outer_paths, str(self._folder)]
            self._added_paths = [each for each in dict.fromkeys(sys.path) if each not in known]
            sys.path[:] = [*outer_paths, *self._added_paths]

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """As a finder on `sys.meta_path`: read from source whatever is no installed library."""
        spec = (
            None if name.partition(".")[0] in _NEVER_HELPERS else PathFinder.find_spec(name, path)
        )
        if spec is None:
            return None
        places = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
        if any(_is_installed(place) for place in places):
            return None
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _UncachedLoader(name, spec.loader.path)
        elif spec.origin:
            return None  # A compiled extension cannot be loaded twice.
        self._names.add(name)
        return spec

    def _withdraw(self) -> None:
        for name, module in self._modules.items():
            if sys.modules.get(name) is module:
                del sys.modules[name]
        sys.path[:] = [each for each in sys.path if each not in self._added_paths]

    def _shadows(self, name: str) -> bool:
        """Whether the process's own module of that name is not the file beside this one.

        A script that has imported that very file may have configured it, and so keeps it, unless
        the file was edited since.
        """
        if name in _NEVER_HELPERS or name not in self._beside:
            return False
        file = Path(getattr(sys.modules[name], "__file__", None) or "").resolve()
        own = [self._folder / f"{name}.py", self._folder / name / "__init__.py"]
        if file not in [each.resolve() for each in own] or not file.exists():
            return True
        return not _is_installed(str(file)) and file.stat().st_mtime > _STARTED_S


def _is_installed(file: str) -> bool:
    path = Path(file)
    in_library = any(path.is_relative_to(folder) for folder in _LIBRARY_FOLDERS)
    return in_library or "site-packages" in path.parts
