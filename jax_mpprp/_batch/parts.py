"""One call that is made of several batches."""

import os

from .._data.labels import Trees
from .._engine import pacing
from .._solver.options import check_watching


class Parts:
    """The options of the batches that one call is made of: a file for each, and one clock."""

    def __init__(self, options: Trees, infix: str = "") -> None:
        self._path, self._infix, self._count = options.get("checkpoint"), infix, 0
        self._began = pacing.running_time()

    def next(self, options: Trees) -> Trees:
        """The first has the user's own file, unless there is an infix."""
        self._count += 1
        own = self.last(options)
        if isinstance(self._path, str | os.PathLike) and (self._infix or self._count > 1):
            own["checkpoint"] = f"{os.fspath(self._path)}.{self._infix}{self._count}"
        return own

    def last(self, options: Trees) -> Trees:
        if (limit := check_watching(options.get("progress"), options.get("time_limit"))) is None:
            return dict(options)
        return options | {"time_limit": max(limit - (pacing.running_time() - self._began), 0)}
