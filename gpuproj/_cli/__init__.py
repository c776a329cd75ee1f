"""The `gpuproj` command."""

import argparse
import errno
import json
import signal
import sys
from collections.abc import Sequence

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
    arguments = _parser().parse_args(argv)
    # A request to terminate unwinds like Ctrl-C, which removes unfinished output.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        report: Report = arguments.run(arguments)
    except KeyboardInterrupt:
        return _fail(arguments, INTERRUPTED, "interrupted; nothing was written")
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        if error.errno in _BAD_PATH:
            return _fail(arguments, BAD_INPUT, message)
        return _fail(arguments, FAILED, f"{message}; nothing was written")
    except (ValueError, TypeError) as error:
        return _fail(arguments, BAD_INPUT, str(error))
    except (MemoryError, RuntimeError) as error:
        return _fail(
            arguments, FAILED, "out of memory" if isinstance(error, MemoryError) else str(error)
        )
    finally:
        signal.signal(signal.SIGTERM, previous)
    print(json.dumps(report.fields, allow_nan=False) if arguments.json else report.text)
    return report.exit_code


def _fail(arguments: argparse.Namespace, exit_code: int, message: str) -> int:
    print(f"gpuproj: error: {message}", file=sys.stderr)
    if arguments.json:
        print(json.dumps({"error": message}))
    return exit_code
