"""The `jaxwalk` command. Nothing here imports JAX until a subcommand runs.

Floor 18.
"""

import argparse
import functools
import importlib
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from .._support.atomic import user_path


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    name = options.pop("command")
    _warn_once.cache_clear()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _warn_once(str(message))
            getattr(importlib.import_module(f".{name}", __name__), name)(**options)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        resume = " Run the same command to resume." if name == "run" else ""
        print(f"jaxwalk: interrupted.{resume}", file=sys.stderr)
        return 130
    return 0


@functools.cache
def _warn_once(message: str) -> None:
    _say("warning", message)


def _say(kind: str, what: object) -> None:
    if isinstance(what, OSError) and what.filename:
        what = f"{what.filename}: {what.strerror}."
    print(f"jaxwalk: {kind}: {' '.join(str(what).split()) or 'out of memory.'}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxwalk", description="Random walks that are equivalent to anisotropic diffusion."
    )
    parser.add_argument("--version", action="version", version=f"jaxwalk {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    demo = add("demo", "Compute the paper's figure and write its pictures.")
    demo.add_argument(
        "-o",
        "--output",
        type=user_path,
        metavar="DIR",
        default="jaxwalk-demo",
        help="default: %(default)s",
    )
    add("doctor", "Check the sampler and the walks on this machine's device, and time them.")
    plan = add("plan", "Show a scenario's steps, memory, method, time and noise, without walking.")
    run = add("run", "Run a scenario; write its data, figures and summary. Resumes if interrupted.")
    for command in (plan, run):
        command.add_argument("scenario", type=user_path, metavar="SCENARIO.toml")
    run.add_argument(
        "-o", "--output", type=user_path, metavar="DIR", required=True, help="where to write"
    )
    again = run.add_mutually_exclusive_group()
    again.add_argument("--extend", action="store_true", help="add replicates to the run in DIR")
    again.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
    run.add_argument(
        "--distributed", action="store_true", help="join the other tasks of a Slurm or MPI job"
    )
    return parser
