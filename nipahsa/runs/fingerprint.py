"""A digest of a function: its code, its arguments, and what it uses of the user's own code and data."""

import dis
import functools
import importlib.util
import inspect
import sys
import sysconfig
import types
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import joblib

_LIBRARIES = tuple(Path(sysconfig.get_path(key)).resolve() for key in ("stdlib", "purelib", "platlib"))


def fingerprint(function: object) -> str:
    """Like no other, if something that it uses cannot be looked into."""
    try:
        return joblib.hash(_described(function, {}))
    except Exception:  # pickling fails in as many ways as there are objects
        return uuid.uuid4().hex


def _library(module_name: str | None) -> str | None:
    """The name and version of an installed package, or None for the user's own code."""
    module = sys.modules.get(module_name or "")
    file = getattr(module, "__file__", None)
    if (
        module is None
        or module_name == "__main__"
        or (file and not any(map(Path(file).resolve().is_relative_to, _LIBRARIES)))
    ):
        return None
    return f"{module_name} {getattr(sys.modules[str(module_name).partition('.')[0]], '__version__', '')}"


def _code(code: types.CodeType) -> tuple[list[Any], list[str]]:
    """What it does, wherever in its file it stands; and the names that it and the functions inside it use."""
    parts: list[Any] = [code.co_code, code.co_names, code.co_varnames]
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner, more = _code(constant)
            parts.append(inner)
            names += more
        else:
            parts.append(repr(sorted(constant, key=repr) if isinstance(constant, frozenset) else constant))
    return parts, names


def _imported(code: types.CodeType) -> list[bytes]:
    """The source of the user's modules that are imported inside a function."""
    names = [str(step.argval).partition(".")[0] for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]
    origins = (getattr(importlib.util.find_spec(name), "origin", None) for name in names if name)
    files = [Path(origin).resolve() for origin in origins if origin and origin.endswith(".py")]
    return [file.read_bytes() for file in files if not any(map(file.is_relative_to, _LIBRARIES))]


def _described(item: Any, seen: dict[int, Any], attributes: tuple[str, ...] = ()) -> Any:
    """Of the user's modules, only the `attributes` that the caller names count."""
    if item is None or isinstance(item, bool | int | float | complex | str | bytes):
        return repr(item)
    if isinstance(item, types.ModuleType):
        if (key := hash((id(item), attributes))) in seen:
            return item.__name__
        seen[key] = item
        return _library(item.__name__) or [_described(vars(item).get(name), seen, attributes) for name in attributes]
    if id(item) in seen:
        return list(seen).index(id(item))
    seen[id(item)] = item  # kept, so that no other object takes its id

    def inner(*parts: Any, names: tuple[str, ...] = ()) -> list[Any]:
        return [_described(part, seen, names) for part in parts]

    if isinstance(item, Mapping):
        return [inner(key, value) for key, value in item.items()]
    if isinstance(item, list | tuple):
        return inner(*item)
    if isinstance(item, functools.partial):
        return inner(item.func, item.args, item.keywords)
    if isinstance(item, types.MethodType):
        return inner(item.__func__, item.__self__)
    if isinstance(item, types.FunctionType):
        enclosed = inner(*(cell.cell_contents for cell in item.__closure__ or ()))
        if library := _library(item.__module__):
            return [library, item.__qualname__, enclosed]
        code, names = _code(item.__code__)
        used = [item.__globals__[name] for name in names if name in item.__globals__]
        return [
            code,
            enclosed,
            _imported(item.__code__),
            inner(vars(item), item.__defaults__, item.__kwdefaults__, *used, names=tuple(names)),
        ]
    if inspect.isclass(item):
        if library := _library(item.__module__):
            return [library, item.__qualname__]
        own = {name: value for name, value in vars(item).items() if callable(value) or not name.startswith("_" * 2)}
        return inner(item.__bases__, {name: value for name, value in own.items() if name != "_abc_impl"})
    # Wrappers: a cache, numba, a static method, a property, numpy.vectorize.
    for link in ("__wrapped__", "py_func", "pyfunc", "fget", "func"):
        if _library(type(item).__module__) and callable(wrapped := getattr(item, link, None)):
            return inner(wrapped)
    if isinstance(item, types.MemberDescriptorType):
        return item.__name__
    return joblib.hash(item) if _library(type(item).__module__) else inner(type(item), item.__getstate__())
