"""The errors that the program reports in words, without a traceback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# A warning that ends so keeps the verdict from supporting the result.
DISTRUST = "Do not trust the result until this is settled."


class Reported(Exception):
    """`agreed` says that every rank has raised it, so that they can still act together."""

    agreed = False


class InputError(Reported, ValueError):
    """Bad input. Each of `faults` names a file or key, the cause and, where it can, the fix."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(self.faults)


class RunError(Reported, RuntimeError):
    """A run cannot go on: a failed factorization, a model that is not finite, a full disk."""


class Diverged(RunError):
    """The iteration has left the finite numbers."""


class Stopped(Reported):
    """The run has been saved, and ends early."""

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
    """Collects the faults of several checks, so that the user sees them all at once."""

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
