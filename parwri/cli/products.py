"""`parwri predict` and `parwri image` take a result, and run on all ranks."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from parwri.arrays import Index
from parwri.cli.convert import check_model_target, export
from parwri.display import Display
from parwri.errors import InputError
from parwri.inputs.finished import open_finished
from parwri.inputs.problem import Problem, prepare
from parwri.inputs.traces.geometry import Recording
from parwri.io.atomic import check_target, replacing
from parwri.io.models.hdf5 import write_gathers
from parwri.io.models.stored import Labels
from parwri.io.traces.blocks import SUFFIXES
from parwri.io.traces.write import check_copy
from parwri.parallel.comm import Comm, Sharing, led_by_root
from parwri.planning.cluster import assemble
from parwri.products import prediction as traces
from parwri.products.finished import Finished, passband, reopen
from parwri.products.migration import Image, frequencies_for, migrate

_EXTRA_SHOTS = 24  # modelled besides the chosen shots, to stabilize the fit of a shared wavelet


def _open_result(
    arguments: Namespace, world: Comm, check: Callable[[Finished], None]
) -> tuple[Problem, Finished]:
    def read(sharing: Sharing) -> tuple[Problem, Finished]:
        result, job, frequencies = open_finished(arguments.result)
        name = str(arguments.result)
        problem = prepare(job, inverting=True, settings=arguments.set, sharing=sharing, name=name)
        finished = reopen(problem.dataset, problem.earth, result, frequencies)
        check(finished)
        return replace(problem, earth=finished.earth), finished

    return led_by_root(world, read)


def _check_extra_outputs(output: Path, others: dict[tuple[str, ...], Path | None]) -> None:
    """Check the optional output files, which are keyed by the suffixes that they may have."""
    for suffixes, path in others.items():
        if path is not None:
            check_target(path, suffixes)
            if path.resolve() == output.resolve():
                raise InputError(f"{path} is named twice")


def _chosen_shots(finished: Finished, numbers: list[int] | None) -> Index | None:
    if numbers is None:
        return None
    folds = finished.dataset.survey.folds()[0]
    for number in numbers:
        if number > len(folds):
            raise InputError(f"--shots {number}: there are only {len(folds)} shots")
        if not folds[number - 1]:
            raise InputError(f"--shots {number}: the job leaves that shot out")
    return np.array(numbers) - 1


def predict(arguments: Namespace, world: Comm) -> None:
    def check(finished: Finished) -> None:
        source = finished.dataset.source
        if not isinstance(source, Recording):
            raise InputError(
                f"{arguments.result} was not inverted from shot records, so there are no headers "
                "to copy. `parwri model JOB --set model.true=RESULT` models data in it"
            )
        check_target(arguments.output, SUFFIXES)
        check_copy(source.files, arguments.output)
        _check_extra_outputs(arguments.output, {(".csv", ".txt"): arguments.wavelet})
        _chosen_shots(finished, arguments.shots)
        passband(finished, arguments.band)

    problem, finished = _open_result(arguments, world, check)
    log = Display(world.rank == 0).log
    band = passband(finished, arguments.band)
    source, survey, shots = problem.source, problem.survey, _chosen_shots(finished, arguments.shots)
    assert isinstance(source, Recording)
    each = finished.signature.per_shot
    if shots is not None:
        survey = traces.with_shots(survey, shots, 0 if each else _EXTRA_SHOTS)
    log(f"predicting from {band}")
    with assemble(problem, world) as cluster:
        prediction = traces.on_root(traces.predict(finished, cluster, band, survey, log))

    def write() -> None:
        assert prediction is not None
        count, warnings = traces.write_predicted(
            prediction, source, arguments.output, shots, arguments.residual
        )
        for warning in warnings:
            log(f"warning: {warning}")
        misfits = np.interp(finished.frequencies, prediction.spectra.frequency, prediction.misfit)
        for frequency, misfit in zip(finished.frequencies, misfits, strict=True):
            if band.low <= frequency <= band.high:
                log(f"data misfit around {frequency:g} Hz: {misfit:.4f}")
        log(f"wrote {arguments.output}, with {count} modelled traces")
        if arguments.wavelet:
            traces.write_wavelet(prediction, source.interval, each, arguments.wavelet)
            log(f"wrote {arguments.wavelet}")

    world.on_root(write)


def _write_image(arguments: Namespace, problem: Problem, finished: Finished, found: Image) -> None:
    labels = Labels(problem.earth.grid, frame=problem.frame, quantity="image")
    export(arguments.output, found.stack, labels)
    if arguments.gathers:
        write_gathers(arguments.gathers, found.gathers, found.offsets, found.flatness, labels)
    if arguments.figure:
        from parwri.plot.figures import image_figure, save

        figure = image_figure(finished.result, found.stack, found.gathers, found.offsets)
        with replacing(arguments.figure) as partial:
            save(figure, partial)


def image(arguments: Namespace, world: Comm) -> None:
    def check(finished: Finished) -> None:
        check_model_target(arguments.output)
        others = {(".h5", ".hdf5"): arguments.gathers, (".png",): arguments.figure}
        _check_extra_outputs(arguments.output, others)
        frequencies_for(finished, passband(finished, arguments.band))

    problem, finished = _open_result(arguments, world, check)
    log = Display(world.rank == 0).log
    band, medium = passband(finished, arguments.band), finished.medium
    frequency = frequencies_for(finished, band)
    if arguments.model == "start":
        arrays = finished.result.arrays
        medium = medium.having(m=arrays["start/velocity"] ** -2, vs=arrays.get("start/vs"))
    log(f"migrating {len(frequency)} frequencies from {band}, in the {arguments.model}")
    if finished.dataset.source is not None and len(frequency) == len(finished.frequencies):
        log("warning: the data have only the inverted frequencies, so reflectors will ring")
    with assemble(problem, world) as cluster:
        found = migrate(finished, cluster, medium, band, frequency, log)
    world.on_root(lambda: _write_image(arguments, problem, finished, found))
    if np.isfinite(found.flatness):
        log(f"flatness of the gathers: {found.flatness:.3f}, in {len(found.gathers)} ranges")
    written = filter(None, (arguments.output, arguments.gathers, arguments.figure))
    log(f"wrote {', '.join(map(str, written))}")
