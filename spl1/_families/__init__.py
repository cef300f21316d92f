"""A family is a loss with its y. Nothing else asks what kind of loss a model has."""

from spl1._families.base import Family
from spl1._families.registry import NAMED, PARAMETRISED, built_in, family_of

__all__ = ["NAMED", "PARAMETRISED", "Family", "built_in", "family_of"]
