"""Packages that only an extra installs."""

from importlib.util import find_spec


def require_tables(purpose: str, *packages: str) -> None:
    """Say how to install these packages of the extra "tables", if one is missing."""
    for package in packages:
        if find_spec(package) is None:
            raise ImportError(f"spl1 needs {package} {purpose}: install spl1[tables]")
