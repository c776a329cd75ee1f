"""The `gpuproj` command."""

import argparse
import contextlib
import errno
import json
import os
import signal
import sys
from collections.abc import Iterator, Sequence

import gpuproj
from gpuproj._cli import doctor, info, linprog, project
from gpuproj._cli.report import BAD_INPUT, FAILED, INTERRUPTED, Report

_BAD_PATH = (errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.EACCES, errno.ENAMETOOLONG)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gpuproj",
        description=gpuproj.__doc__,
        epilog="Exit status: 0 all solved, 1 some unsolved, 2 bad input, 3 the machine failed.",
    )
    parser.add_argument("--version", action="version", version=f"gpuproj {gpuproj.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (project, linprog, info, doctor):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the summary as JSON")
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    try:
        try:
            return _run(_parser().parse_args(argv))
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except OSError as error:
        # Python would try the same text again as it exits.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        _complain(f"cannot write to standard output: {error.strerror}")
        return FAILED


def _run(arguments: argparse.Namespace) -> int:
    try:
        with _unwinding_on_signals():
            report: Report = arguments.run(arguments)
    except KeyboardInterrupt:
        return _fail(arguments, INTERRUPTED, "interrupted; nothing was written")
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        if error.errno in _BAD_PATH:
            return _fail(arguments, BAD_INPUT, message)
        return _fail(arguments, FAILED, f"{message}; nothing was written")
    except MemoryError as error:
        return _fail(arguments, FAILED, f"out of memory: {error}".removesuffix(": "))
    except (ValueError, TypeError) as error:
        return _fail(arguments, BAD_INPUT, str(error))
    except (RuntimeError, ImportError) as error:
        return _fail(arguments, FAILED, str(error))
    print(json.dumps(report.fields, allow_nan=False) if arguments.json else report.text)
    return report.exit_code


@contextlib.contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Make signals act like Ctrl-C, which removes unfinished output.

    Under nohup, SIGHUP stays ignored.
    """
    wanted = [
        each for each in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(each) != signal.SIG_IGN
    ]
    previous = {each: signal.signal(each, signal.default_int_handler) for each in wanted}
    try:
        yield
    finally:
        for each, handler in previous.items():
            signal.signal(each, handler)


def _fail(arguments: argparse.Namespace, exit_code: int, message: str) -> int:
    _complain(message)
    if arguments.json:
        print(json.dumps({"error": message}))
    return exit_code


def _complain(message: str) -> None:
    with contextlib.suppress(OSError):  # the terminal may be gone
        print(f"gpuproj: error: {message}", file=sys.stderr)
