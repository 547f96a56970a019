"""The command line's grammar."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from parwri.errors import InputError
from parwri.version import VERSION


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Leave the printing to the caller, which does it on one rank."""
        raise InputError(f"{message} (see `{self.prog} --help`)")


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 on")
    return int(text)


def _positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return float(text)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _add_products(command: Callable[[str, str, bool], argparse.ArgumentParser]) -> None:
    predict = command("predict", "write the traces that a result predicts", False)
    image = command("image", "migrate the data in a result's model", False)
    for sub, formats in ((predict, ".sgy or .su"), (image, "in any format of a model")):
        sub.add_argument("result", type=_path, metavar="RESULT", help="result.h5, or its folder")
        sub.add_argument("--output", type=_path, required=True, metavar="FILE", help=formats)
        sub.add_argument(
            "--band",
            type=_positive,
            nargs=2,
            metavar=("LOW", "HIGH"),
            help="in Hz; default: the inverted one",
        )
        sub.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="override a job key"
        )
    predict.add_argument(
        "--shots", type=_count, nargs="+", metavar="N", help="from 1, as in the log; default: all"
    )
    predict.add_argument(
        "--residual", action="store_true", help="recorded minus predicted, in the band"
    )
    predict.add_argument("--wavelet", type=_path, metavar="CSV", help="write the wavelet too")
    image.add_argument("--model", choices=("result", "start"), default="result")
    image.add_argument("--gathers", type=_path, metavar="H5", help="write the offset gathers too")
    image.add_argument("--figure", type=_path, metavar="PNG", help="draw the image and its gathers")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="parwri", description="Frequency-domain waveform inversion.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"parwri {VERSION}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, job: bool) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if job:
            sub.add_argument("job", type=_path, metavar="JOB", help="the job file")
        if job or name in ("info", "convert"):
            what = "override a job key" if job else "a key of the model table that reads the file"
            sub.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=what)
        if name in ("init", "info", "convert", "plot"):
            sub.add_argument(
                "--dt",
                type=_positive,
                help="sample interval (s), where the traces' headers lack one",
            )
        return sub

    init = command("init", "write a first job for some shot records", False)
    init.add_argument("traces", type=_path, metavar="TRACES", help="a file, or a quoted glob")
    init.add_argument("--output", type=_path, default=Path("job.toml"), metavar="JOB")
    init.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="a key of the job"
    )

    run = command("run", "invert", True)
    run.add_argument(
        "--output", type=_path, metavar="DIR", help="default: `run.output`, or JOB's name + -output"
    )
    run.add_argument(
        "--resume", action="store_true", help="continue from DIR's checkpoint, if there is one"
    )

    model = command("model", "model data in model.true", True)
    model.add_argument(
        "--output",
        type=_path,
        required=True,
        metavar="FILE",
        help=".h5 spectra, or .sgy or .su traces",
    )

    check = command("check", "validate a job, and print its extents, rank layout and memory", True)
    check.add_argument("--ranks", type=_count, metavar="N", help="plan for N ranks")
    check.add_argument(
        "--ranks-per-node",
        type=_count,
        metavar="N",
        help="refuse the job unless N ranks fit in this node",
    )

    _add_products(command)

    info = command("info", "describe a job's survey, or a trace, data, model or result file", False)
    info.add_argument("file", type=_path, metavar="FILE", help="or a quoted glob of trace files")
    info.add_argument("--json", action="store_true")
    info.add_argument("--output", type=_path, metavar="PNG", help="draw a page about the survey")

    convert = command("convert", "convert a model, or traces between SEG-Y and SU", False)
    convert.add_argument("source", type=_path, metavar="SOURCE")
    convert.add_argument("target", type=_path, metavar="TARGET", help="its suffix gives the format")
    convert.add_argument(
        "--spacing", type=_positive, nargs="+", metavar="M", help="resample a model; depth first"
    )

    convert.add_argument("--byte-order", choices=("big", "little"), help="of written traces")

    plot = command("plot", "draw a result's figures, or shot gathers side by side", False)
    plot.add_argument(
        "files",
        type=_path,
        nargs="+",
        metavar="FILE",
        help="a result or its folder; trace files; or a job",
    )
    plot.add_argument(
        "--output", type=_path, metavar="PATH", help="a folder for a result, a PNG file for gathers"
    )
    plot.add_argument("--shot", type=_count, default=1, metavar="N", help="which gather, from 1")

    plot.add_argument(
        "--picks",
        type=_path,
        metavar="FILE",
        help="rows of shot, receiver and time, to draw on a job's gather",
    )

    example = command("example", "write out a runnable example job", False)
    example.add_argument(
        "name",
        nargs="?",
        default="salt",
        help="salt (the default), salt-3d, box, inclusion or north-sea",
    )
    example.add_argument(
        "--output", type=_path, metavar="DIR", help="default: a folder of the example's name"
    )
    return top
