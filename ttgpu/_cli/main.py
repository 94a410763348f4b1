"""Dispatch, and the rule that a user sees messages and never a traceback."""

import errno
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from .._files.access import WriteError
from .arguments import BAD_INPUT, FAILED, INTERRUPTED, parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # Labels keep their accents in any locale.
    with warnings.catch_warnings(action="default", category=UserWarning):
        warnings.simplefilter("ignore", DeprecationWarning)  # Those are between libraries.
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return importlib.import_module(f".{arguments.command}", __package__).run(arguments)
        except KeyboardInterrupt:
            return INTERRUPTED
        except BrokenPipeError:  # The reader, `head` say, has had enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
            is_a_write = isinstance(error, WriteError) or error.errno == errno.ENOSPC
            return FAILED if is_a_write else BAD_INPUT
        except (ValueError, TypeError, MemoryError, ImportError) as error:
            _say("error", error)
        except Exception as error:
            _say("error", f"{type(error).__name__}: {error}")
            return FAILED
    return BAD_INPUT


def _say(kind: str, message: object) -> None:
    print(f"ttgpu: {kind}: {message}", file=sys.stderr)
