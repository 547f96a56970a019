"""Dispatch to a command, and turn its errors into messages and exit codes."""

import importlib
import os
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import nullcontext

from parwri.cli.arguments import parser
from parwri.errors import InputError, Reported, Stopped
from parwri.parallel.resources import THREAD_VARIABLES, requested_threads
from parwri.workflow.stopping import Stopper

FAILED, BAD_INPUT, STOPPED = 1, 2, 3
_ON_ALL_RANKS = (["run"], ["model"], ["check"], ["predict"], ["image"])


def _report(message: str) -> None:
    lines = [f"parwri: {line}" for line in message.splitlines()]
    print("\n".join(lines), file=sys.stderr, flush=True)


def _dispatch(argv: Sequence[str], stopper: Stopper) -> int:
    from parwri.parallel.comm import Comm
    from parwri.parallel.launch import launched, world

    comm, first = Comm(), launched()[1] == 0
    try:
        # `init` and `info` need no MPI unless a launcher has started several ranks.
        shared = argv[:1] in (["init"], ["info"])
        if argv[:1] in _ON_ALL_RANKS or (shared and launched()[0] > 1):
            comm = world()
            first = first if comm.size == 1 else comm.rank == 0
        elif not first:  # the other commands are one process's work, and need no MPI
            return 0
        with comm.sharing_errors():
            arguments = parser().parse_args(argv)
        if "job" in arguments:
            from parwri.cli import jobs

            getattr(jobs, arguments.command)(arguments, comm, stopper)
        elif "result" in arguments:
            from parwri.cli import products

            getattr(products, arguments.command)(arguments, comm)
        else:
            tool = importlib.import_module(f"parwri.cli.{arguments.command}")
            if shared:
                tool.command(arguments, comm)
            else:
                tool.command(arguments)
    except Stopped:
        return STOPPED
    except Reported as error:
        code = BAD_INPUT if isinstance(error, InputError) else FAILED
        alone = comm.size > 1 and not error.agreed
        if first or alone:
            _report(str(error))
        if alone:
            comm.abort(code)
        elif comm.size == 1 and not first:
            # A launcher ends all processes when one exits, and the first has yet to print.
            time.sleep(2)
        return code
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, OSError | MemoryError | KeyboardInterrupt):
            _report(f"{type(error).__name__}: {error}")
        else:
            traceback.print_exc()
        comm.abort(FAILED)
        return FAILED
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    # NumPy must load after this: 64 ranks with 64 threads each exhaust a node's process limit.
    threads = str(requested_threads())
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, threads)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    stopper = Stopper()
    with stopper.catching() if argv[:1] == ["run"] else nullcontext():
        return _dispatch(argv, stopper)
