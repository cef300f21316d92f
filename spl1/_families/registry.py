"""From `loss=` to its family. The estimators, model files and command line all read this."""

import inspect
from collections.abc import Iterable
from dataclasses import is_dataclass

from spl1 import losses
from spl1._datafits.cox import BRESLOW, Cox
from spl1._datafits.loss_base import Loss
from spl1._datafits.losses import LOSSES
from spl1._families.base import Family
from spl1._families.cox import CoxFamily
from spl1._families.labels import MULTINOMIAL, Binary
from spl1._families.rowwise import Numeric


def _separable(name: str | None, argument: str | Loss, loss: Loss) -> Family:
    return (Binary if loss.binary else Numeric)(name, argument, loss)


NAMED: dict[str, Family] = {name: _separable(name, name, loss) for name, loss in LOSSES.items()}
NAMED |= {"multinomial": MULTINOMIAL, "cox": CoxFamily("cox", "cox", BRESLOW)}

# A built-in loss with a parameter is a dataclass of one field, which `spl1.losses` exports.
PARAMETRISED: dict[str, type] = {
    name.lower(): vars(losses)[name] for name in losses.__all__ if is_dataclass(vars(losses)[name])
}
_NAMES = {kind: name for name, kind in PARAMETRISED.items()}

# What to write in place of the names that R, scikit-learn and the boosting libraries use.
_OTHER_NAMES = {
    '"squared"': "gaussian normal squared_error least_squares quadratic regression ls l2 mse",
    '"squared", in MultiTaskLasso': "mgaussian multigaussian",
    '"logistic", in SparseLogisticRegression': "log log_loss logloss logit bernoulli binary",
    '"binomial" for shares in a regressor, and "logistic" for labels': "binomial quasibinomial",
    '"multinomial", which SparseLogisticRegression uses by itself': "softmax multiclass",
    '"squared_hinge", as the plain hinge has no derivative': "hinge svm",
    '"poisson"': "quasipoisson",
    "spl1.losses.Tweedie(2)": "gamma",
    "spl1.losses.Huber(delta) with a small delta, at the nearest": "absolute_error lad mae",
    '"cox"': "coxph survival breslow",
    'spl1.losses.Cox("efron")': "efron",
}


def family_of(loss: object) -> Family:
    """The family that a caller's `loss=` stands for."""
    if (family := known_family(loss)) is None:
        raise unknown_loss(loss, NAMED, "a Loss object")
    return family


def known_family(loss: object) -> Family | None:
    """The same or None, for an estimator's setting, which nothing may refuse before `fit`."""
    if isinstance(loss, str):
        return NAMED.get(loss)
    if isinstance(loss, Cox):
        return CoxFamily("cox", loss, loss)
    if isinstance(loss, Loss):
        return _separable(_NAMES.get(type(loss)), loss, loss)
    return None


def built_in(name: str, parameter: object = None) -> Family:
    """The family that has this `name` and `parameter`."""
    if name in PARAMETRISED and (parameter is not None or name not in NAMED):
        return family_of(PARAMETRISED[name](parameter))
    return family_of(name)


def check_estimators_loss(loss: object, labelled: bool) -> None:
    """That of a classifier or a regressor. A classifier chooses the multinomial itself."""

    def suits(family: Family | None) -> bool:
        return family is not None and family.labelled == labelled and not family.output_per_class

    if not suits(known_family(loss)):
        names = [name for name, family in NAMED.items() if suits(family)]
        raise unknown_loss(loss, names, "a binary Loss" if labelled else "a non-binary Loss")


def unknown_loss(loss: object, names: Iterable[str], objects: str) -> ValueError:
    """The error for a loss that is none of these."""
    message = f"loss must be one of {', '.join(map(repr, names))} or {objects}, not {loss!r}"
    for name, kind in PARAMETRISED.items():
        if loss is kind or (isinstance(loss, str) and loss.lower() == name and name not in NAMED):
            (parameter,) = inspect.signature(kind).parameters
            message += f". It has a parameter: pass spl1.losses.{kind.__name__}({parameter})"
    for own, others in _OTHER_NAMES.items():
        if isinstance(loss, str) and loss.lower() in others.split():
            message += f". In spl1 that is {own}"
    return ValueError(message)
