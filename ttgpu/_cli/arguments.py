"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
from pathlib import Path
from typing import Any

from .. import __version__

NOT_CONVERGED, BAD_INPUT, FAILED, INTERRUPTED = 1, 2, 3, 130
MATRICES = {
    "A": "the system matrix",
    "E": "the mass matrix; the identity if there is none, or it is []",
    "B": "the input matrix, or Sylvester's second",
    "C": "Sylvester's right-hand side; or the output matrix, for the transposed equation with C' C",
    "Q": "the constant term, in place of B B'",
}


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(prog="ttgpu", description="Multiterm tensor least squares.")
    root.add_argument("--version", action="version", version=f"ttgpu {__version__}")
    commands = root.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, **options: Any) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False, **options
        )

    codes = "Exit codes: 0 converged, 1 not converged, 2 bad input, 3 failure, 130 interrupted."
    _solve(command("solve", "solve a problem from a .mat or .npz file", epilog=codes))
    _classify(command("classify", "label the samples of one file from those of another"))
    _device(command("demo", "solve three problems in seconds, with no download"), "auto")
    command("info", "show versions and devices, and check any GPU")
    return root


def _device(command: argparse.ArgumentParser, default: str = "cpu") -> None:
    command.add_argument(
        "--device", default=default, help=f"cpu, cuda, cuda:N or auto (default {default})"
    )


def _shared(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--damp", type=float, help="the weight of the solution's norm")
    add("--maxiter", type=int, help="the most iterations")
    add("--sketch", action="store_true", help="solve a randomly shortened problem")
    add("--sketch-size", type=int, metavar="ROWS", help="the rows that the sketch keeps")
    add(
        "--refine",
        type=int,
        default=0,
        metavar="K",
        help="iterations on the original after the sketch",
    )
    add("--seed", type=int, help="fixes every random choice")
    add("--json", action="store_true", help="print the outcome as JSON")
    _device(command)


def _solve(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "problem",
        type=Path,
        nargs="?",
        metavar="PROBLEM",
        help="a .mat or .npz file with terms and rhs, with samples, or with an equation's matrices",
    )
    add(
        "-o", "--output", type=Path, metavar="FILE", help="write the result to an .npz or .mat file"
    )
    add(
        "--terms",
        default="terms",
        metavar="NAME",
        help="the variable, or p.field, with the factors",
    )
    add("--rhs", default="rhs", metavar="NAME", help="the variable that holds the right-hand side")
    add("--method", choices=("auto", "direct", "lsqr", "amen"), default="auto")
    add("--explain", action="store_true", help="print the plan, and neither solve nor write")
    add(
        "--rtol", type=float, help="the relative tolerance (default 1e-8; 1e-4 in single precision)"
    )
    add(
        "--tune",
        nargs="?",
        const="reml",
        choices=("reml", "gcv", "discrepancy"),
        help="choose the damping by this criterion (default reml)",
    )
    add(
        "--noise",
        type=float,
        metavar="SIGMA",
        help="the standard deviation of the noise, for --tune",
    )
    add("--nonnegative", action="store_true", help="allow no negative entry in the solution")
    add("--max-rank", type=int, help="a cap on the solution's ranks")
    add("--format", choices=("auto", "tt", "tucker", "dense", "matrix"), help="of LSQR's iterates")
    add("--round-tol", type=float, help="the tolerance of LSQR's rounding")
    add("--preconditioner", choices=("auto", "qr"), help="for LSQR")
    add("--x0", type=Path, metavar="FILE", help="start from a result or a checkpoint")
    add(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="save the iterate to an .npz file on the way",
    )
    add("--checkpoint-every", type=float, default=10.0, metavar="SECONDS", help="default 10")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the convergence to a .png, .svg or .pdf file",
    )
    _shared(command)

    add = command.add_argument_group(
        "matrix equations",
        "lyapunov: A X E' + E X A' + B B' = 0. stein: A X A' - E X E' + B B' = 0. "
        "sylvester: A X + X B = C. Each matrix is the variable of PROBLEM that has its letter, "
        "unless its flag names another, or a .mtx or .npy file.",
    ).add_argument
    add("--equation", choices=("lyapunov", "stein", "sylvester"))
    for letter, role in MATRICES.items():
        add(f"-{letter}", metavar="NAME_OR_FILE", help=role)


def _classify(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    formats = ".mat, Matrix Market, svmlight, .npy, .npz, CSV, TSV or IDX, also gzipped"
    add("train", type=Path, metavar="TRAIN", help=f"labelled samples: {formats}")
    add("queries", type=Path, metavar="QUERIES", help="the samples to label")
    add("-o", "--output", type=Path, metavar="FILE", help="write labels and scores here, as CSV")
    add("--labels", type=Path, metavar="FILE", help="the labels of TRAIN, if it has none")
    add("--truth", type=Path, metavar="FILE", help="the true labels of QUERIES, for the accuracy")
    add("--criterion", choices=("energy", "marginal", "rank_one", "subspace", "lstsq", "svd"))
    add("--n-terms", type=int, help="the terms of the operator (default 6)")
    add("--samples-per-class", type=int, help="the columns that stand for a class (default 60)")
    add("--summary", choices=("svd", "first"), help="how those columns are made (default svd)")
    add(
        "--feature-map",
        choices=("auto", "none", "nystroem"),
        help="for tables with few columns (default auto: where it is clearly better)",
    )
    _shared(command)

    group = command.add_argument_group("where a file leaves it open")
    add = group.add_argument
    add("--samples-in", choices=("rows", "columns"))
    add("--variable", metavar="NAME", help="the samples in a .mat or .npz file")
    add("--label-variable", metavar="NAME", help="the labels in a .mat or .npz file")
    add("--label-column", metavar="COLUMN", help="a header's name, first, last, or a number from 1")
    add("--keep", action="append", metavar="COLUMN", help="use this column, even an ID or text")
    add("--drop", action="append", metavar="COLUMN", help="leave this column out; may be repeated")
    add("--header", choices=("yes", "no"), help="whether a table's first row names its columns")
    add("--delimiter", metavar="CHARACTER", help="between cells; 'tab' for a tab")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    add("--encoding", help="of text without a byte-order mark, such as cp1251")
    add = group.add_mutually_exclusive_group().add_argument
    add("--missing", type=float, metavar="VALUE", help="stands in for empty cells")
    add(
        "--skip-incomplete",
        action="store_true",
        help="leave out and count the samples with gaps; such a query gets an empty row",
    )
