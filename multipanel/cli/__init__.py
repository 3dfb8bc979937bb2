"""The command line."""

from __future__ import annotations

import argparse
import io
import os
import sys
from collections.abc import Callable, Sequence
from importlib.metadata import version

from multipanel.cli.demo import demo
from multipanel.cli.describing import describe_file
from multipanel.cli.fitting import fit_file
from multipanel.cli.options import OPTIONS, add_file
from multipanel.cli.translating import translate_call
from multipanel.data.writing import output_path
from multipanel.errors import MultipanelError, silence
from multipanel.report.document import WRITERS, Report

FORMATS = ("text", "json", "csv", "latex", "html", "markdown")
_PRINTERS: dict[str, Callable[..., str]] = {
    "demo": demo,
    "fit": fit_file,
    "describe": describe_file,
    "translate": translate_call,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. A user's mistake prints one message and gives the exit status 2."""
    options = vars(_parser().parse_args(arguments))
    command = options.pop("command")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # The output holds every note, so warnings would only repeat them.
        with silence():
            if command == "report":
                return _report(**options)
            print(_PRINTERS[command](**options), flush=True)
    except MultipanelError as error:
        print(f"multipanel: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "multipanel", description="Econometrics for multi-dimensional panels."
    )
    parser.add_argument("--version", action="version", version=version("multipanel"))
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit three models to the example data")
    # Abbreviations would become ambiguous, and so break scripts, as options are added.
    fitting = commands.add_parser("fit", help="fit a formula to a file", allow_abbrev=False)
    fitting.add_argument("formula", help="such as 'y ~ x + fe(i:j) + re(t)'")
    add_file(fitting)
    fitting.add_argument("--format", choices=FORMATS, default="text")
    fitting.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="show a progress bar"
    )
    for name, (convert, description) in OPTIONS.items():
        fitting.add_argument(f"--{name}", type=convert, help=description)
    describing = commands.add_parser("describe", help="show a panel's shape", allow_abbrev=False)
    add_file(describing)
    describing.add_argument("--format", choices=FORMATS, default="text")
    describing.add_argument("--columns", type=OPTIONS["index"][0], help="only these variables: x,y")
    for name in ("index", "time", "period"):
        describing.add_argument(f"--{name}", type=OPTIONS[name][0], help=OPTIONS[name][1])
    translating = commands.add_parser("translate", help="rewrite an R call", allow_abbrev=False)
    translating.add_argument(
        "call", nargs="?", help="such as 'lmer(y ~ x + (1 | g), d)'; else stdin"
    )
    translating.add_argument("--data", help="a file whose columns and factors the call refers to")
    reporting = commands.add_parser("report", help="write a document", allow_abbrev=False)
    reporting.add_argument("spec", help="a TOML file with the title, the data and the models")
    reporting.add_argument("-o", "--output", required=True, help="a .html, .tex, .md or .docx file")
    return parser


def _report(spec: str, output: str) -> int:
    """The exit status, which is 1 if a model failed."""
    output_path(output, WRITERS)
    report = Report.from_spec(spec)
    report.save(output)
    for name, reason in report.failures.items():
        print(f"multipanel: the model {name} failed: {reason}", file=sys.stderr)
    return 1 if report.failures else 0
