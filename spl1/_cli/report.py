"""The lines with which a command reports what it did."""

from typing import Any


def say(topic: str, text: str, stream: Any = None) -> None:
    print(f"{topic:<10} {text}", file=stream, flush=True)


def shown(label: object) -> str:
    return repr(str(label)) if isinstance(label, str) else str(label).removesuffix(".0")
