"""Define the errors that the program reports as a message, without a traceback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# A warning that ends with this sentence keeps the verdict from supporting the result.
DISTRUST = "Do not trust the result until this is settled."


class Reported(Exception):
    """This error has a message. If `agreed`, all ranks have raised it and can still communicate."""

    agreed = False


class InputError(Reported, ValueError):
    """The input is bad. Each of `faults` names a file or key, the cause and, if known, the fix."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(self.faults)


class RunError(Reported, RuntimeError):
    """The run cannot go on, as after a failed factorization, a non-finite model or a full disk."""


class WriteError(RunError, OSError):
    """A file could not be written. Nothing of it is left, and any earlier version is whole."""


class Diverged(RunError):
    """The iteration has produced values that are not finite."""


class Stopped(Reported):
    """The run has been saved, and ends early, as `run.wall_time` may ask."""

    agreed = True


@contextmanager
def closing_together(close: Callable[[], None]) -> Iterator[None]:
    """Make the collective call `close` after the block, unless other ranks may never get there."""
    try:
        yield
    except Reported as error:
        if error.agreed:
            close()
        raise
    close()


class Faults:
    """This collects the faults of several checks, so that the user sees them all at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, key: str, cause: str) -> None:
        self.found.append(f"{key}: {cause}")

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Record an InputError of the block under the job key `key`, and carry on."""
        try:
            yield
        except InputError as error:
            for cause in error.faults:
                self.add(key, cause)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*dict.fromkeys(self.found))
