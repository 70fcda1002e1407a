"""A model file's text with that of the files it imports from its own folder, and executing them.

Nothing in a run's folder has a say in which of them may be executed unasked.
"""

import ast
import builtins
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

import cloudpickle
from platformdirs import user_state_path

RELEASED = Path(__file__).with_name("released_models.txt")


@dataclass(frozen=True)
class Code:
    source: str
    imports: Mapping[str, str] = field(default_factory=dict)  # texts by relative path, such as "helper.py"
    filename: str = field(default="", compare=False)
    imports_folder: str = field(default="", compare=False)

    @property
    def text(self) -> str:
        """All of it. No source can pass for one with imports, since Python allows no null character."""
        return "\0".join([self.source, *(part for pair in sorted(self.imports.items()) for part in pair)])

    @property
    def digest(self) -> str:
        return sha256(self.text.encode()).hexdigest()


def _imported_modules(source: str, package: Sequence[str]) -> Iterator[list[str]]:
    """The parts of each name that may be a module, wherever in the file it is imported."""
    try:
        nodes = ast.walk(ast.parse(source))
    except (SyntaxError, ValueError):  # executing it says where
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = list(package[: len(package) + 1 - node.level]) if node.level else []
            start += node.module.split(".") if node.module else []
            yield from ([*start, alias.name] for alias in node.names)


def read_source(path: Path) -> str:
    return path.read_text(encoding="utf-8-sig", errors="replace")


def with_imports(source: str, path: Path) -> Code:
    """`path` is the model's file. As for a script, a file beside it comes before an installed package."""
    imports = dict[str, str]()
    waiting = list(_imported_modules(source, ()))
    while waiting:
        parts = waiting.pop()
        if parts[0] in (*sys.stdlib_module_names, "panelzoo", path.stem):
            continue
        for stem in ("/".join(parts[:end]) for end in range(1, len(parts) + 1)):
            for name in (f"{stem}/__init__.py", f"{stem}.py"):
                if name not in imports and (path.parent / name).is_file():
                    imports[name] = read_source(path.parent / name)
                    waiting += _imported_modules(imports[name], PurePosixPath(name).parent.parts)
    return Code(source, imports, str(path), str(path.parent))


class _Importer(MetaPathFinder, Loader):
    """Serves the imported texts as submodules of the model's own, so that two models can each have a `helper`."""

    def __init__(self, code: Code, package: str) -> None:
        self.code, self.package = code, package
        self.builtins = vars(builtins) | {"__import__": self._import}

    def _file_of(self, name: str) -> str | None:
        """Empty for a folder without `__init__.py`."""
        stem, files = name.replace(".", "/"), self.code.imports
        found = [own for own in (f"{stem}/__init__.py", f"{stem}.py") if own in files]
        return found[0] if found else "" if any(own.startswith(f"{stem}/") for own in files) else None

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        if level or self._file_of(top := name.partition(".")[0]) is None:
            return __import__(name, globals, locals, fromlist, level)
        module = __import__(f"{self.package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self.package}.{top}"]

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package != self.package or (file := self._file_of(name)) is None:
            return None
        return ModuleSpec(fullname, self, origin=file, is_package=not file or file.endswith("/__init__.py"))

    def exec_module(self, module: ModuleType) -> None:
        if module.__spec__ and (file := module.__spec__.origin):
            module.__file__ = str(Path(self.code.imports_folder, file))
            vars(module)["__builtins__"] = self.builtins
            exec(compile(self.code.imports[file], module.__file__, "exec"), vars(module))


def execute(code: Code) -> ModuleType:
    module = ModuleType(f"panelzoo_model_{code.digest[:16]}")
    module.__file__ = code.filename
    for name in [name for name in sys.modules if name.startswith(f"{module.__name__}.")]:
        del sys.modules[name]  # the same texts may now lie in another folder
    sys.modules[module.__name__] = module  # dataclasses look their module up
    cloudpickle.register_pickle_by_value(module)  # pm.sample's workers cannot import it
    if code.imports:
        sys.meta_path.insert(0, importer := _Importer(code, module.__name__))
        vars(module).update(__path__=[], __builtins__=importer.builtins)
    exec(compile(code.source, code.filename, "exec"), vars(module))
    return module


def _mark_of(code: Code) -> Path:
    return user_state_path("panelzoo") / "fitted" / code.digest


def is_released(code: Code) -> bool:
    return code.digest in RELEASED.read_text(encoding="utf-8").split()


def is_known(code: Code) -> bool:
    """Whether it is a release's built-in model, or this user has fitted these very texts on this machine."""
    with suppress(OSError):
        return is_released(code) or _mark_of(code).is_file()
    return False


def remember(code: Code) -> None:
    """Where that cannot be written, the run will ask for --trust, which is no reason to lose it."""
    with suppress(OSError):
        _mark_of(code).parent.mkdir(parents=True, exist_ok=True)
        _mark_of(code).touch()
