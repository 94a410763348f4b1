"""Solves a question, and names whatever is wrong with the answers."""

import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import ttgpu

from . import dense, large, statistics
from .reference import Question, Truth

FAMILIES = {"small": dense.small, "tall": dense.tall, "medium": dense.medium, "large": large.large}
FAMILIES["regression"] = dense.regression
NAMES = [*FAMILIES, *statistics.FAMILIES]
SILENT, CRASH, UNTRUE, NEEDLESS = "silent error", "crash", "untrue norm", "needless warning"
_PATIENCE = 10  # seconds, after which a solve is stopped


class Outcome(NamedTuple):
    label: str
    method: str
    faults: list[str]
    remarks: list[str]  # which are counted, but are no faults
    detail: str = ""


def outcomes(family: str, seed: int) -> Iterator[Outcome]:
    rng = np.random.default_rng([seed, NAMES.index(family)])
    judged = _of_statistics if family in statistics.FAMILIES else _of_solves
    return judged(family, seed, rng)


def _of_statistics(family: str, seed: int, rng) -> Iterator[Outcome]:
    try:
        label, errors, message = statistics.FAMILIES[family](rng)
    except Exception as error:
        yield Outcome(f"{family} {seed}", family, [CRASH], [], repr(error))
        return
    wrong = {name: f"{own:.2g}" for name, own in errors.items() if not own <= 1}
    faults = [SILENT] * bool(wrong and not message)
    remarks = ["warned"] * bool(message) + ["warned, and wrong"] * bool(wrong and message)
    yield Outcome(f"{family} {seed}: {label}", family, faults, remarks, f"{wrong} {message}")


def _of_solves(family: str, seed: int, rng) -> Iterator[Outcome]:
    for number, question in enumerate(FAMILIES[family](rng)):
        label = f"{family} {seed}.{number}: {question.label}"
        try:
            results, messages = _solved(question)
        except Exception as error:
            yield Outcome(label, "none", [CRASH], [], repr(error))
            continue
        for result, reference in zip(results, question.references):
            if result.method == "als":
                remarks = ["fit of low rank, not judged"]
                yield Outcome(label, "als", [SILENT] * ("low rank" not in result.message), remarks)
            elif result.status is ttgpu.Status.STOPPED:
                yield Outcome(label, result.method, [], ["out of time, not judged"])
            else:
                has_warned = any(map(result.message.startswith, messages))
                yield _judged(label, result, reference.about(result.x), has_warned)


def _solved(question: Question):
    terms, rhs, options, *_ = question
    end = time.perf_counter() + _PATIENCE

    def should_stop(progress):
        return progress.method == "als" or time.perf_counter() > end

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", ttgpu.ConvergenceWarning)
        if len(rhs) > 1:
            results = ttgpu.solve_many(terms, rhs, seed=0, **options)
        else:
            results = [ttgpu.solve(terms, rhs[0], seed=0, callback=should_stop, **options)]
    return results, [str(warning.message) for warning in caught]


def _judged(label: str, result: ttgpu.Result, truth: Truth, has_warned: bool) -> Outcome:
    eps = np.finfo(result.x.dtype).eps
    rtol, is_sure = 1e-4 if eps > 1e-10 else 1e-8, truth.error is not None
    is_wrong = not result.converged or not max(truth.fit, truth.error or 0) <= 0.01
    is_accurate = is_sure and truth.error < 10 * rtol and truth.fit < rtol

    slack = 100 * eps * (truth.scale * truth.length + truth.size)
    pairs = [
        (result.residual_norm, truth.residual),
        (result.relative_residual * truth.size, truth.residual),
    ]
    is_true = all(abs(said - true) <= 0.01 * true + slack for said, true in pairs)
    if truth.normal is not None:
        apart = abs(result.normal_residual_norm - truth.normal)
        is_true &= apart <= 0.01 * truth.normal + slack * truth.scale

    faults = {
        SILENT: is_wrong and not has_warned,
        UNTRUE: not is_true,
        NEEDLESS: has_warned and is_accurate,
    }
    remarks = {"warned": has_warned, "reference unsure of X": not is_sure}
    detail = (
        f"fit {truth.fit:.1e}, error {truth.error and f'{truth.error:.1e}'}, estimate "
        f"{result.error_estimate:.1e}, {result.method}. {result.message}"
    )
    found = ([name for name, holds in table.items() if holds] for table in (faults, remarks))
    return Outcome(label, result.method, *found, detail)
