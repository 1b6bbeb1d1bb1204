"""The kinds of value that the command lines take."""

import argparse
from pathlib import Path


def absolute(text: str) -> Path:
    return Path(text).resolve()


def file(text: str) -> Path:
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a file")
    return absolute(text)


def checkpoint(text: str) -> Path:
    if not Path(text, "config.json").is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a folder with a config.json")
    return absolute(text)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not 1 or more")
    return int(text)
