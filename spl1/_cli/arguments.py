"""The commands' options, and their help."""

import argparse
import inspect
import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import spl1
from spl1._families import NAMED, PARAMETRISED, Family, built_in
from spl1._io.names import redacted
from spl1.solvers._registry import SOLVERS

EXAMPLES = """examples:
  spl1 fit train.svm -o model.spl1
  spl1 predict model.spl1 test.svm > predictions.txt
  spl1 predict tags.spl1 test.svm --top 5
  spl1 path train.svm --plot path.png
  spl1 fit reviews.csv --target stars --text review -o model.spl1
  spl1 show model.spl1

'spl1 COMMAND --help' lists a command's options."""
DATA = (
    "a LIBSVM file or a table (CSV, TSV or Parquet), plain or compressed with gzip, bzip2 or xz, "
    "or - for standard input"
)
# The options that only a table can have, and those that only a LIBSVM file can.
FOR_TABLES = "text", "ngrams", "categorical", "interactions", "ignore", "weight", "event"
FOR_LIBSVM = "base", "multilabel", "memory", "cluster"
DEFAULT_PARAMETERS = {"huber": "huber:1", "tweedie": "tweedie:1.5"}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        message = " ".join(map(redacted, message.split()))
        self.exit(2, f"spl1: error: {message} (see '{self.prog} --help')\n")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options, once those that exclude or need one another are checked."""
    top = parser()
    options = top.parse_args(arguments)
    if options.command not in ("fit", "path"):
        return options
    is_table = options.target is not None
    out_of_place = FOR_LIBSVM if is_table else FOR_TABLES
    for name in out_of_place:
        if (value := getattr(options, name)) is not None and value is not False and value != []:
            top.error(f"--{name} {'is not for' if is_table else 'needs'} a table with --target")
    if options.event is None and (options.start or options.stratum):
        top.error("--start and --stratum need --event")
    if options.loss and named_family(options.loss).gives_survival != (options.event is not None):
        top.error("--loss cox needs a table with --target and --event, which no other loss takes")
    return options


def parser() -> Parser:
    top = Parser(
        prog="spl1",
        description="Fit L1-regularised models to tables, text and LIBSVM files, each certified "
        "by a duality gap.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"spl1 {spl1.__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary, add_options in [
        ("fit", "fit a model and save it, cross-validating unless --alpha is given", _fit),
        ("predict", "write a prediction for each row, and the score to standard error", _predict),
        ("path", "print or plot the regularisation path", _path),
        ("show", "list a model's largest coefficients by name, for each class", _show),
    ]:
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        add_options(command)
        _option(command, "--threads", "N", _number(int, 1), "threads to use (default: all cores)")
    return top


def _fit(command: Parser) -> None:
    command.add_argument("data", metavar="DATA", help=DATA)
    command.add_argument("-o", "--output", metavar="MODEL", required=True, help="the file to write")
    meaning = "the strength of the penalty, LIBLINEAR's 1 / (C * rows) (default: cross-validate)"
    _option(command, "--alpha", "A", _number(float, 0), meaning)
    model = _model_options(command)
    model.add_argument("--ovr", action="store_true", help="one-vs-rest instead of multinomial")
    model.add_argument("--balanced", action="store_true", help="give the classes equal weight")
    search = command.add_argument_group("cross-validation, on shuffled folds")
    meaning = (
        "the number of alphas to try (default: until the held-out loss has passed its minimum, "
        "or 30 with --min-ratio)"
    )
    _option(search, "--alphas", "N", _number(int, 1), meaning)
    meaning = "the ratio of the smallest alpha to the largest (default with --alphas: 0.001)"
    _option(search, "--min-ratio", "R", _number(float, 0, 1), meaning)
    _option(search, "--folds", "K", _number(int, 2), "the number of folds (default: 5)", 5)
    search.add_argument(
        "--rule",
        choices=["best", "1se"],
        default="best",
        help="choose the alpha with the lowest held-out loss (default), or the largest alpha "
        "within one standard error of it",
    )
    search.add_argument(
        "--alpha-per-label",
        action="store_true",
        help="in a multi-label file, choose a separate alpha for each label",
    )


def _predict(command: Parser) -> None:
    command.add_argument("model", metavar="MODEL", help="a file from 'spl1 fit' or spl1.save")
    command.add_argument(
        "data", metavar="DATA", help=f"{DATA}; labels are optional, and unknown columns are ignored"
    )
    command.add_argument(
        "-p",
        "--probabilities",
        action="store_true",
        help="follow each label with every class's probability, in sorted order; with --top, "
        "write label:probability (a multi-label model writes its top 5 by default)",
    )
    _option(command, "--top", "K", _number(int, 1), "write each row's K most probable labels")
    _base_option(command, "that of the training file")
    table = command.add_argument_group("tables", "A model that was fitted on a table reads one.")
    meaning = "read a table, for a model that was fitted in Python on a frame of numbers alone"
    table.add_argument("--table", action="store_true", help=meaning)
    _option(table, "--target", "NAME", str, "score the predictions against this column")
    meaning = "the column of documents, for a model that was fitted on a list of them in Python"
    _option(table, "--text", "NAME", str, meaning)


def _show(command: Parser) -> None:
    command.add_argument("model", metavar="MODEL", help="a file from 'spl1 fit' or spl1.save")
    _option(command, "--top", "K", _number(int, 1), "how many for each class (default: 10)", 10)


def _path(command: Parser) -> None:
    command.add_argument("data", metavar="DATA", help=DATA)
    _option(command, "--plot", "IMAGE", str, "also draw the coefficients, as .png, .pdf or .svg")
    _option(command, "--alphas", "N", _number(int, 1), "the number of alphas (default: 20)", 20)
    meaning = "the ratio of the smallest alpha to the largest (default: 0.01)"
    _option(command, "--min-ratio", "R", _number(float, 0, 1), meaning, 1e-2)
    _model_options(command)


def _model_options(command: Parser) -> argparse._ArgumentGroup:
    _table_options(command)
    _base_option(command, "1, unless an index 0 occurs")
    command.add_argument(
        "--multilabel",
        action="store_true",
        help="each row has a list of labels, such as 0,3 (default: detected from the contents)",
    )
    dask = command.add_argument_group(
        "data larger than memory", "These need Dask, and let DATA be a pattern or a URL."
    ).add_mutually_exclusive_group()
    meaning = "hold about this much of the data in memory, such as 8GB, and the rest on disk"
    _option(dask, "--memory", "SIZE", str, meaning)
    meaning = "read and fit on the workers of this scheduler, such as tcp://host:8786"
    _option(dask, "--cluster", "ADDRESS", str, meaning)
    group = command.add_argument_group("the model")
    group.add_argument(
        "--loss",
        type=_loss,
        help=f"one of {_loss_choices()}. Default: logistic for two labels or lists of labels, "
        "multinomial for strings or a few whole numbers, cox with --event, else squared",
    )
    solvers = [kind._name for kind in SOLVERS]
    meaning = "default: auto, a proximal Newton method with working sets"
    group.add_argument("--solver", choices=solvers, default="auto", help=meaning)
    meaning = "the elastic net's mixing parameter, from 0 (ridge) to 1 (L1, the default)"
    _option(group, "--l1-ratio", "R", _number(float, 0, 1), meaning, 1.0)
    meaning = "stop when the duality gap is this fraction of the objective (default: 1e-4)"
    _option(group, "--tol", "T", _number(float, 0), meaning, 1e-4)
    meaning = "fit as if each column were scaled to unit variance"
    group.add_argument("--standardize", action="store_true", help=meaning)
    group.add_argument("--no-intercept", action="store_true", help="fix the intercept at zero")
    return group


def _table_options(command: Parser) -> None:
    table = command.add_argument_group(
        "tables",
        "With --target, DATA is a table with a header. Columns of numbers are used as they are, "
        "and the others are categories.",
    )
    _option(table, "--target", "NAME", str, "the column to predict")
    for flag, meaning in [
        ("--text", "a column of documents"),
        ("--categorical", "a column of numbers that are codes, such as postcodes"),
        ("--ignore", "a column to leave out"),
    ]:
        meaning += " (may be repeated)"
        table.add_argument(flag, metavar="NAME", action="append", default=[], help=meaning)
    _option(table, "--ngrams", "N", _number(int, 1), "the most words in a phrase (default: 1)")
    meaning = "2 adds each pair of categories (default: 1)"
    _option(table, "--interactions", "N", _number(int, 1, 2), meaning)
    _option(table, "--weight", "NAME", str, "the rows' weights, such as trials or exposures")
    meaning = "for Cox's model: 1 if the target is the time of an event, and 0 if it is censored"
    _option(table, "--event", "NAME", str, meaning)
    _option(table, "--start", "NAME", str, "with --event, the time at which each row enters")
    _option(table, "--stratum", "NAME", str, "with --event, the strata")


def named_family(text: str) -> Family:
    """The family of ``--loss NAME`` or ``--loss NAME:PARAMETER``."""
    name, colon, parameter = text.partition(":")
    if not colon:
        return built_in(name)
    return built_in(name, parameter if parameter.isalpha() else float(parameter))


def _loss_choices() -> str:
    choices = list(NAMED)
    for name, kind in PARAMETRISED.items():
        choices.append(":".join([name, *map(str.upper, inspect.signature(kind).parameters)]))
    return ", ".join(choices)


def _loss(text: str) -> str:
    text = DEFAULT_PARAMETERS.get(text, text)
    name, colon, _ = text.partition(":")
    if name not in (PARAMETRISED if colon else NAMED):
        raise argparse.ArgumentTypeError(
            f"invalid choice: {text!r} (choose from {_loss_choices()})"
        )
    try:
        named_family(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{text!r}: {error}") from None
    return text


def _base_option(command: Parser, default: str) -> None:
    meaning = f"the index of DATA's first column (default: {default})"
    command.add_argument("--base", type=int, choices=[0, 1], help=meaning)


def _option(
    group: argparse._ActionsContainer,
    flag: str,
    value: str,
    kind: Callable[[str], object],
    meaning: str,
    default: object = None,
) -> None:
    group.add_argument(flag, metavar=value, type=kind, help=meaning, default=default)


def _number(kind: type, low: float, high: float = math.inf) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if low <= (value := kind(text)) <= high and value != math.inf:
                return value
        except ValueError:
            pass
        what = "a whole number" if kind is int else "a number"
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise argparse.ArgumentTypeError(f"{text!r} is not {what} {limits}")

    return convert
