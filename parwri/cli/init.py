"""`parwri init` writes a first job from shot records alone, or from picks."""

import re
import shlex
from argparse import Namespace
from pathlib import Path

from parwri.errors import InputError
from parwri.inputs.problem import prepare
from parwri.io.atomic import check_target, replacing
from parwri.job.load import check_settings, data_table
from parwri.job.schema import Job
from parwri.parallel.comm import Comm
from parwri.start.draft import Draft
from parwri.start.picks_alone import propose_for_picks
from parwri.start.propose import propose


def _is_for_data(setting: str) -> bool:
    """Return whether a KEY=VALUE override belongs to [data], whose keys need no prefix."""
    table = re.split(r"[.=\[]", setting, maxsplit=1)[0].strip()
    return table == "data" or table not in Job.model_fields


def command(arguments: Namespace, world: Comm) -> None:
    for_data = [setting for setting in arguments.set if _is_for_data(setting)]
    others = [setting for setting in arguments.set if setting not in for_data]
    with world.sharing_errors():
        check_target(arguments.output, (".toml",))
        options = data_table(arguments.traces, for_data, arguments.dt)
        check_settings(others)
        alone = arguments.traces.suffix.lower() == ".sgt"
        if alone and (arguments.elastic or for_data):
            raise InputError(
                f"{arguments.traces} has picks alone, so --elastic and [data] cannot apply"
            )
    if alone:
        draft = propose_for_picks(arguments.traces, others, world)
    else:
        draft = propose(options, others, arguments.elastic, world)
    world.on_root(lambda: _write(draft, arguments.output))


def _write(draft: Draft, target: Path) -> None:
    text, paths = draft.text(target), [file.beside(target) for file in draft.files]
    try:
        content = text.encode()
    except UnicodeEncodeError:
        raise InputError(
            "a job file is UTF-8, and cannot name files whose names are not. Rename them, or put "
            "the job in their folder"
        ) from None
    for path in paths:
        check_target(path, (path.suffix,))
    for file, path in zip(draft.files, paths, strict=True):
        with replacing(path) as partial:
            file.write(partial)
    with replacing(target) as partial:
        partial.write_bytes(content)
    comments = draft.comments(target)
    print(*(text for text in comments if text.startswith(("Guessed", "Assumed"))), sep="\n")
    for warning in draft.warnings:
        print(warning)
    try:
        print(*prepare(target, inverting=True).notes, sep="\n")
    except InputError as error:
        raise InputError(f"wrote {target}, but it needs an edit:", *error.faults) from None
    print("wrote", ", ".join(map(str, [target, *paths])))
    print(f"run it with: parwri run {shlex.quote(str(target))}")
