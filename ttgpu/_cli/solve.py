"""ttgpu solve"""

import contextlib
import json
import math
import signal
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

from .._driver.explain import explain
from .._driver.plot import pyplot
from .._driver.result import Interrupted, Progress, Result
from .._driver.solve import solve
from .._files.access import suffix, writing
from .._files.archive import save
from .._files.matlab import write_mat
from .._files.problems import read_problem, read_start
from .._methods.lsqr.options import LSQR
from .arguments import INTERRUPTED, NOT_CONVERGED
from .options import check_output, given, sketch_of


def run(arguments: Namespace) -> int:
    check_output(arguments.output, "-o", (".npz", ".mat"), [arguments.problem])
    check_output(arguments.checkpoint, "--checkpoint", (".npz",), [arguments.problem])
    check_output(arguments.plot, "--plot", (".png", ".svg", ".pdf"), [])
    if arguments.plot:
        pyplot().switch_backend("agg")
    method = _method(arguments)
    operator, rhs = read_problem(arguments.problem, arguments.terms, arguments.rhs)
    x0 = arguments.x0 and read_start(arguments.x0, operator.input_shape)
    options = given(arguments, "rtol", "maxiter", "max_rank", "damp", "device", "seed")
    options |= {"method": method, "x0": x0, "sketch": sketch_of(arguments)}
    if arguments.explain:
        plan = str(explain(operator, rhs, **options))
        print(json.dumps({"plan": plan.splitlines()}, indent=2) if arguments.json else plan)
        return 0
    saver = arguments.checkpoint and _saver(arguments.checkpoint, arguments.checkpoint_every)
    try:
        with _termination_as_interrupt():
            result = solve(operator, rhs, callback=saver, progress=sys.stderr.isatty(), **options)
        code = 0 if result.converged else NOT_CONVERGED
    except Interrupted as interruption:
        result, code = interruption.result, INTERRUPTED
    _write(result, arguments)
    print(json.dumps(_summary(result), indent=2) if arguments.json else result)
    return code


def _method(arguments: Namespace) -> str | LSQR:
    options = given(arguments, "format", "round_tol", "preconditioner")
    if options and arguments.method in ("amen", "direct"):
        raise ValueError(
            "--format, --round-tol and --preconditioner are for LSQR, not "
            f"--method {arguments.method}."
        )
    return LSQR(**options) if options else arguments.method


def _saver(path: Path, seconds: float) -> Callable[[Progress], None]:
    due = -math.inf

    def checkpoint(progress: Progress) -> None:
        nonlocal due
        if time.monotonic() >= due:
            save(path, progress.x)
            due = time.monotonic() + seconds

    return checkpoint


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
    if arguments.checkpoint:
        save(arguments.checkpoint, result.x)
    if arguments.plot:
        with writing(arguments.plot) as file:
            result.plot().savefig(file, format=suffix(arguments.plot)[1:], dpi=150)


def _summary(result: Result) -> dict[str, object]:
    norms = (
        "residual_norm",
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
