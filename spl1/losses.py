"""The losses that have a parameter, and `Loss`, which you can subclass for a model of your own."""

from spl1._datafits.cox import Cox
from spl1._datafits.loss_base import Loss
from spl1._datafits.losses import Huber, Tweedie

__all__ = ["Cox", "Huber", "Loss", "Tweedie"]
