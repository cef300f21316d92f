"""Command-line options."""

import argparse
from pathlib import Path


def parser(script, description):
    return argparse.ArgumentParser(
        f"./run bench {script}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def count(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def positive(text):
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError("must be positive and finite")
    return float(text)


def ratio(text):
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError("must lie between 0 and 1")
    return float(text)


def folder(text):
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text)


def new_file(text):
    """A file to write at the end of a long run, so its folder is checked at the start."""
    if Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is a folder")
    folder(Path(text).parent)
    return Path(text)
