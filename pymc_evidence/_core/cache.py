"""Keep a black box's evaluations in a file, so that a call which was stopped can resume.

A call with one seed asks for the same points in the same order. So it is simply made again, and finds their
values here. The file is an SQLite database, in which a write is either whole or absent.

Some of the values that were kept are computed again, so the cache of a function that has changed is refused.
"""

import os
import secrets
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from threading import Lock

import numpy as np

from pymc_evidence._core.stopping import STOP_NOTE

Array = np.ndarray
Function = Callable[[Array], Array]  # from rows of points to rows of numbers

_APPLICATION_ID = 0x70654576  # marks the file as ours
_CHECKED = 12  # values, spread over all that were kept
_SAME = {"rtol": 1e-7, "atol": 1e-6}


class EvaluationCache:
    """An open file of evaluations."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._connection, self._path, self._lock = connection, path, Lock()
        self._checked: set[str] = set()

    @property
    def seed(self) -> int:
        """The seed of calls that were given none. It was drawn when the file was made."""
        return self._connection.execute("SELECT seed FROM run").fetchone()[0]

    def wrap(self, function: Function, name: str, batch: int) -> Function:
        """Return a function that looks its points up, and keeps the values of each `batch` of new ones."""

        def cached(x: Array) -> Array:
            self._check(function, name, x.shape[1])
            keys = [np.asarray(point, float).tobytes() for point in x]
            with self._lock:
                query = "SELECT value FROM evaluations WHERE function = ? AND point = ?"
                found = [self._connection.execute(query, (name, key)).fetchone() for key in keys]
            missing = [row for row, kept in enumerate(found) if kept is None]
            for rows in (missing[start : start + batch] for start in range(0, len(missing), batch)):
                for row, values in zip(rows, np.asarray(function(x[rows]), float), strict=True):
                    found[row] = (values.tobytes(),)
                with self._lock, self._connection:
                    # A log density that is not finite may come from an outage, which must not outlast itself.
                    entries = [
                        (name, keys[row], found[row][0])
                        for row in rows
                        if np.isfinite(np.frombuffer(found[row][0])[0])
                    ]
                    self._connection.executemany(
                        "INSERT OR IGNORE INTO evaluations VALUES (?, ?, ?)", entries
                    )
            return np.array([np.frombuffer(kept) for (kept,) in found]) if found else function(x)

        return cached

    def _check(self, function: Function, name: str, dim: int) -> None:
        """Compute some of the kept values again, the first time that a function is used."""
        if name in self._checked:
            return
        with self._lock:
            query = "SELECT point, value FROM evaluations WHERE function = ? ORDER BY rowid"
            kept = self._connection.execute(query, (name,)).fetchall()
        if kept:
            some = [kept[row] for row in np.unique(np.linspace(0, len(kept) - 1, _CHECKED).astype(int))]
            x, values = (np.array(list(map(np.frombuffer, column))) for column in zip(*some, strict=True))
            if x.shape[1] != dim or not np.allclose(function(x), values, equal_nan=True, **_SAME):
                raise StaleCacheError(
                    f"`cache` holds the evaluations of another function, or of other data or bounds. Delete "
                    f"{str(self._path)!r}, or name another file."
                )
        self._checked.add(name)


class StaleCacheError(ValueError):
    """The function no longer gives the values that were kept. That ends the whole call."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.add_note(STOP_NOTE)


@contextmanager
def opened_cache(path: "str | os.PathLike | None") -> Iterator[EvaluationCache | None]:
    """Open the argument `cache`, and make the file if there is none."""
    if path is None:
        yield None
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`cache` must be the path of a file, such as 'calls.db', not {path!r}.")
    file = Path(path).expanduser()
    if file.is_dir() or not file.resolve().parent.is_dir():
        raise ValueError(f"`cache` must name a file in a folder that exists, not {str(file)!r}.")
    is_new = not (file.exists() and file.stat().st_size)
    with closing(sqlite3.connect(file, check_same_thread=False)) as connection:
        try:
            if is_new:
                connection.executescript(
                    f"BEGIN; PRAGMA application_id = {_APPLICATION_ID}; "
                    f"CREATE TABLE run (seed); INSERT INTO run VALUES ({secrets.randbits(62)}); "
                    "CREATE TABLE evaluations (function, point, value, PRIMARY KEY (function, point)); "
                    "COMMIT;"
                )
            is_ours = connection.execute("PRAGMA application_id").fetchone()[0] == _APPLICATION_ID
        except sqlite3.DatabaseError:
            is_ours = False
        if not is_ours:
            raise ValueError(f"{str(file)!r} is not a cache of this package. Name another file for `cache`.")
        # A write then outlasts the process without waiting for the disk.
        connection.execute("PRAGMA synchronous = OFF")
        yield EvaluationCache(connection, file)
