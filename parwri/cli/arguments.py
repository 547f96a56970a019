"""Define the commands, their arguments and their help texts."""

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path
from typing import Any, NoReturn

from parwri.errors import InputError
from parwri.version import VERSION

# Each command has a summary, and further sentences for its own help and for the manual.
_COMMANDS = {
    "init": (
        "write a first job for a set of shot records",
        "The job runs as it stands, and its comments say what was guessed. No file is overwritten.",
    ),
    "run": (
        "run the inversion that a job describes",
        "Under mpirun or srun, all ranks share the work. JOB may also be a result.h5, whose job "
        "then runs again.",
    ),
    "model": (
        "compute synthetic data in the job's true model",
        "The job's [synthetic] table sets their sampling and noise.",
    ),
    "check": (
        "validate a job, and project its memory and time",
        "All faults are reported together. The nodes of the cluster are taken to be like this one.",
    ),
    "predict": (
        "write the traces that a result predicts",
        "They have the headers and the sampling of the recorded traces, and the estimated wavelet.",
    ),
    "image": (
        "migrate the data in a result's model",
        "This is reverse-time migration with the physics of the run.",
    ),
    "info": (
        "describe a job's survey, or a trace, data, model or result file",
        "Use it to check the positions and the usable band before a run.",
    ),
    "convert": (
        "convert a model or traces to another format, or export picks as .sgt",
        "A result keeps its place on the map. No file is overwritten.",
    ),
    "plot": (
        "draw a result's figures, or shot gathers side by side",
        "For a result it writes the report again. For a job it draws one shot as the job reads it.",
    ),
    "example": (
        "write out a runnable example job",
        "The examples model their own data, so they need no download.",
    ),
}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Raise the error instead of printing it, so that only one rank reports it."""
        raise InputError(f"{message} (see `{self.prog} --help`)")


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise ArgumentTypeError(f"{text!r} is not a positive number")
    return float(text)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _add_set(command: ArgumentParser, help: str = "override a key of the job") -> None:
    command.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=help)


def _add_output(command: ArgumentParser, metavar: str, help: str, **options: Any) -> None:
    command.add_argument("--output", type=_path, metavar=metavar, help=help, **options)


def parser() -> ArgumentParser:
    top = _Parser(
        prog="parwri",
        description="parwri turns seismic shot records into velocity models, by frequency-domain "
        "waveform inversion. Begin with `parwri init` or `parwri example`.",
        epilog="`parwri COMMAND --help` describes a command.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"parwri {VERSION}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str) -> ArgumentParser:
        summary, details = _COMMANDS[name]
        description = f"{summary[0].upper()}{summary[1:]}. {details}"
        return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)

    init = add("init")
    run = add("run")
    model = add("model")
    check = add("check")
    predict = add("predict")
    image = add("image")
    info = add("info")
    convert = add("convert")
    plot = add("plot")
    example = add("example")

    for command in (run, model, check):
        command.add_argument("job", type=_path, metavar="JOB", help="the job file")
        _add_set(command)
    for command in (info, convert):
        _add_set(command, "set a key of the model table that reads the file")
    for command in (init, info, convert, plot):
        text = "the sample interval (s), if the trace headers lack one"
        command.add_argument("--dt", type=_positive, help=text)
    for command, formats in (
        (predict, "a .sgy or .su file"),
        (image, "a file in any model format"),
    ):
        command.add_argument("result", type=_path, metavar="RESULT", help="result.h5 or its folder")
        _add_output(command, "FILE", formats, required=True)
        text = "the frequency band (Hz); default: the inverted band"
        command.add_argument("--band", type=_positive, nargs=2, metavar=("LOW", "HIGH"), help=text)
        _add_set(command)

    text = "a file or a quoted glob of traces, or an .sgt file of picks"
    init.add_argument("traces", type=_path, metavar="TRACES", help=text)
    text = "invert a land line's surface waves too, for Vs"
    init.add_argument("--elastic", action="store_true", help=text)
    _add_output(init, "JOB", "the job to write; default: job.toml", default=Path("job.toml"))
    _add_set(init, "set a key of the job")

    _add_output(run, "DIR", "the output folder; default: `run.output`, or JOB's name and -output")
    text = "continue from the checkpoint in DIR, or start if there is none"
    run.add_argument("--resume", action="store_true", help=text)

    _add_output(model, "FILE", ".h5 for spectra, or .sgy or .su for traces", required=True)

    check.add_argument("--ranks", type=_count, metavar="N", help="plan for N ranks")
    text = "plan for N ranks on each node, which share its memory"
    check.add_argument("--ranks-per-node", type=_count, metavar="N", help=text)

    text = "the shots to predict, numbered from 1 as in the log; default: all"
    predict.add_argument("--shots", type=_count, nargs="+", metavar="N", help=text)
    text = "write the recorded minus the predicted traces, within the band"
    predict.add_argument("--residual", action="store_true", help=text)
    predict.add_argument("--wavelet", type=_path, metavar="CSV", help="write the wavelet too")

    text = "the model to migrate in; default: result"
    image.add_argument("--model", choices=("result", "start"), default="result", help=text)
    image.add_argument("--gathers", type=_path, metavar="H5", help="write the offset gathers too")
    image.add_argument("--figure", type=_path, metavar="PNG", help="draw the image and its gathers")

    info.add_argument("file", type=_path, metavar="FILE", help="a file, or a quoted glob of traces")
    info.add_argument("--json", action="store_true", help="print the description as JSON")
    _add_output(info, "PNG", "draw an overview of the survey")

    convert.add_argument("source", type=_path, metavar="SOURCE", help="a model, a result or traces")
    text = "the file to write, whose suffix gives the format"
    convert.add_argument("target", type=_path, metavar="TARGET", help=text)
    text = "resample a model to this spacing (m), depth first"
    convert.add_argument("--spacing", type=_positive, nargs="+", metavar="M", help=text)
    text = "the byte order of the written traces"
    convert.add_argument("--byte-order", choices=("big", "little"), help=text)

    text = "a result or its folder, trace files, or a job"
    plot.add_argument("files", type=_path, nargs="+", metavar="FILE", help=text)
    _add_output(plot, "PATH", "a folder for a result's figures, or a PNG file for gathers")
    text = "the shot to draw, numbered from 1"
    plot.add_argument("--shot", type=_count, default=1, metavar="N", help=text)
    text = "a table of shot, receiver and time, to draw on a job's gather"
    plot.add_argument("--picks", type=_path, metavar="FILE", help=text)

    text = "salt (the default), salt-3d, box, inclusion, north-sea or hammer"
    example.add_argument("name", nargs="?", default="salt", help=text)
    _add_output(example, "DIR", "the folder to write; default: the example's name")
    return top
