"""A task is all that defines a fit but alpha: checked once, and then never changed."""

from spl1._task.classes import ClassOptions
from spl1._task.options import ObjectiveOptions
from spl1._task.task import Task, checked_task

__all__ = ["ClassOptions", "ObjectiveOptions", "Task", "checked_task"]
