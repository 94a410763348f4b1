"""ttgpu solve"""

import contextlib
import json
import math
import signal
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._backend.api import warn
from .._driver.explain import explain
from .._driver.plot import pyplot
from .._driver.result import Interrupted, Progress, Result
from .._driver.solve import solve
from .._files.access import suffix, writing
from .._files.archive import save
from .._files.matlab import write_mat
from .._files.problems.equations import read_equation
from .._files.problems.reading import read_problem, read_start
from .._methods.lsqr.options import LSQR
from .._operators.linear import Linear
from .._statistics.tuning import tune
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .arguments import INTERRUPTED, MATRICES, NOT_CONVERGED
from .options import check_output, given, sketch_of


def run(arguments: Namespace) -> int:
    check_output(arguments.output, "-o", (".npz", ".mat"), [arguments.problem])
    check_output(arguments.checkpoint, "--checkpoint", (".npz",), [arguments.problem])
    check_output(arguments.plot, "--plot", (".png", ".svg", ".pdf"), [])
    if arguments.plot:
        pyplot().switch_backend("agg")
    if arguments.tune and arguments.damp is not None:
        raise ValueError("--tune chooses the damping. Leave --damp off.")
    if (arguments.noise is None and arguments.tune == "discrepancy") or (
        arguments.noise is not None and not arguments.tune
    ):
        raise ValueError("--noise goes with --tune, and --tune discrepancy needs it.")
    method = _method(arguments)
    operator, rhs, weights = _problem(arguments)
    x0 = arguments.x0 and read_start(arguments.x0, operator.input_shape)
    options = given(arguments, "rtol", "maxiter", "max_rank", "damp", "device", "seed")
    options |= {"method": method, "x0": x0, "weights": weights, "sketch": sketch_of(arguments)}
    options |= {"bounds": (0, None)} if arguments.nonnegative else {}
    tuning = None
    if arguments.tune:
        tuning = tune(
            operator,
            rhs,
            arguments.tune,
            arguments.noise,
            weights,
            progress=sys.stderr.isatty(),
            **given(arguments, "device", "seed"),
        )
        options["damp"] = math.sqrt(tuning.lambdas[0])
    if arguments.explain:
        plan = str(explain(operator, rhs, **options))
        print(json.dumps({"plan": plan.splitlines()}, indent=2) if arguments.json else plan)
        return 0
    saver = arguments.checkpoint and _Checkpoint(arguments.checkpoint, arguments.checkpoint_every)
    try:
        with _termination_as_interrupt():
            result = solve(operator, rhs, callback=saver, progress=sys.stderr.isatty(), **options)
        code = 0 if result.converged else NOT_CONVERGED
    except Interrupted as interruption:
        result, code = interruption.result, INTERRUPTED
    if saver:  # First, so that it is there if the output fails.
        saver.write(result.x)
    _write(result, arguments)
    chosen = (
        {}
        if tuning is None
        else {"damp": options["damp"], "edf": tuning.edf, "noise": tuning.noise_variance**0.5}
    )
    if arguments.json:
        print(json.dumps(_summary(result) | chosen, indent=2))
    else:
        print(result, *(f"  {name:16} {value:.6g}" for name, value in chosen.items()), sep="\n")
    return code


def _problem(arguments: Namespace) -> tuple[Linear, Any, Any]:
    sources = given(arguments, *MATRICES)
    if arguments.equation:
        return *read_equation(arguments.equation, arguments.problem, sources), None
    if sources:
        raise ValueError(
            f"-{next(iter(sources))} is a matrix of an equation. Name it with --equation."
        )
    if arguments.problem is None:
        raise ValueError("Give a PROBLEM file, or --equation with the files of its matrices.")
    return read_problem(arguments.problem, arguments.terms, arguments.rhs)


def _method(arguments: Namespace) -> str | LSQR:
    options = given(arguments, "format", "round_tol", "preconditioner")
    if options and arguments.method in ("amen", "direct"):
        raise ValueError(
            "--format, --round-tol and --preconditioner are for LSQR, not "
            f"--method {arguments.method}."
        )
    return LSQR(**options) if options else arguments.method


class _Checkpoint:
    """One that cannot be written is reported once, and tried again when the next is due."""

    def __init__(self, path: Path, seconds: float) -> None:
        self._path, self._seconds = path, seconds
        self._due, self._has_failed = -math.inf, False

    def __call__(self, progress: Progress) -> None:
        if time.monotonic() >= self._due:
            self.write(progress.x)
            self._due = time.monotonic() + self._seconds

    def write(self, x: TensorTrain | Tucker) -> None:
        try:
            save(self._path, x)
            self._has_failed = False
        except OSError as error:
            if not self._has_failed:
                warn(f"{error} The solve goes on without that checkpoint.", UserWarning)
            self._has_failed = True


@contextlib.contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """A batch system ends a job with SIGTERM, which should keep the work as Ctrl-C does."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _write(result: Result, arguments: Namespace) -> None:
    if arguments.output:
        (write_mat if suffix(arguments.output) == ".mat" else save)(arguments.output, result)
    if arguments.plot:
        with writing(arguments.plot) as file:
            result.plot().savefig(file, format=suffix(arguments.plot)[1:], dpi=150)


def _summary(result: Result) -> dict[str, object]:
    norms = (
        "residual_norm",
        "misfit_norm",
        "normal_residual_norm",
        "relative_residual",
        "relative_normal_residual",
        "error_estimate",
    )
    return {
        "status": result.status.value,
        **{
            name: getattr(result, name)
            for name in ("converged", "message", "iterations", "method", "device")
        },
        # JSON has no infinity.
        **{
            name: value if math.isfinite((value := getattr(result, name)) or 0) else None
            for name in norms
        },
        "shape": result.x.shape,
        "ranks": result.x.ranks,
    }
