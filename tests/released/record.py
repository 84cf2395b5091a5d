"""Record this version's interface, and a pickle of each kind of result: `python -m tests.released.record`."""

import inspect
import json
import pickle
import re
from pathlib import Path

import pymc_evidence as pe
from tests.reference.results import MAKERS, made

FOLDER = Path(__file__).parent
MANUAL = FOLDER.parents[1] / "docs"


def arguments(function):
    """Return each argument's name, kind and default, as they are recorded."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def public_arguments(function):
    return [argument for argument in arguments(function) if not argument[0].startswith("_")]


def documented_members(cls):
    """Return a class's own names that its docstring or the manual shows."""
    words = set(re.findall(r"\w+", " ".join([cls.__doc__, *map(Path.read_text, MANUAL.glob("*.md"))])))
    ours = [base for base in cls.__mro__ if base.__module__.startswith(pe.__name__)]
    names = {*getattr(cls, "__dataclass_fields__", []), *(name for base in ours for name in vars(base))}
    return sorted(name for name in names & words if not name.startswith("_"))


def interface():
    """Yield each public name, with what is promised of it."""
    for name in sorted(pe.__all__):
        item = getattr(pe, name)
        if inspect.isfunction(item):
            yield name, {"arguments": arguments(item)}
        elif inspect.isclass(item) and issubclass(item, Warning):
            yield (
                name,
                {"bases": [base.__name__ for base in item.__mro__[1:] if issubclass(base, UserWarning)]},
            )
        elif inspect.isclass(item):
            yield name, {"members": documented_members(item), "arguments": public_arguments(item)}
            for member in documented_members(item):
                if callable(method := getattr(item, member, None)):
                    yield f"{name}.{member}", {"arguments": arguments(method)}


def main():
    """Write both files. Those of a version that has them are never rewritten."""
    lines = [f"  {json.dumps(name)}: {json.dumps(promised)}" for name, promised in interface()]
    results = pickle.dumps({kind: made(kind) for kind in MAKERS})
    with (FOLDER / f"{pe.__version__}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
    with (FOLDER / f"{pe.__version__}.pickle").open("xb") as file:
        file.write(results)


if __name__ == "__main__":
    main()
