from spl1._runtime.typing import PerOutput, Vector

class LossKernel:
    def given(self, parameter: float) -> LossKernel: ...
    def evaluate(
        self, y: Vector, weight: Vector, z: Vector, raw_grad: Vector, raw_hessian: Vector
    ) -> tuple[PerOutput, PerOutput, PerOutput]: ...
    def fenchel_young_gap(
        self, y: Vector, weight: Vector, z: Vector, dual: Vector, scale: PerOutput
    ) -> PerOutput: ...

SQUARED: LossKernel
LOGISTIC: LossKernel
POISSON: LossKernel
BINOMIAL: LossKernel
PROBIT: LossKernel
HUBER: LossKernel
SQUARED_HINGE: LossKernel
TWEEDIE: LossKernel

def logistic_secant(
    y: Vector, weight: Vector, raw_grad: Vector, predicted: Vector
) -> PerOutput: ...
