"""The public functions: their signatures and docstrings, over `_task` and `_fit`."""
