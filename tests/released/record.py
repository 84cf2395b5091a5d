"""Record this version's interface, and a pickle of each kind of result: `python -m tests.released.record`.

Run it on PyMC 6, and on the lowest declared versions. The two stacks hold draws in different classes, and a
library opens only the pickles of its earlier versions.
"""

import inspect
import json
import pickle
import re
from pathlib import Path

import pymc_evidence as pe
from tests.helpers import PYMC_6
from tests.reference.results import MAKERS, made

FOLDER = Path(__file__).parent
MANUAL = FOLDER.parents[1] / "docs"


def arguments(function):
    """Return each argument's name, kind and default, as they are recorded."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def public_arguments(function):
    """Leave out the private arguments that a caller need not give."""
    return [
        [name, kind, default] for name, kind, default in arguments(function) if name[0] != "_" or not default
    ]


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
    """Write both files, unless this version has its pickle. A record is never rewritten."""
    results = pickle.dumps({kind: made(kind) for kind in MAKERS})
    with (FOLDER / f"{pe.__version__}_pymc{6 if PYMC_6 else 5}.pickle").open("xb") as file:
        file.write(results)
    if PYMC_6:
        lines = [f"  {json.dumps(name)}: {json.dumps(promised)}" for name, promised in interface()]
        (FOLDER / f"{pe.__version__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
