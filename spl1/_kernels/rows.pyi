from spl1._typing import Vector

USES_AVX2: bool

def evaluate_loss(
    logistic: bool,
    y: Vector,
    weight: Vector,
    z: Vector,
    slope: Vector,
    curvature: Vector | None = None,
) -> tuple[float, float, float]: ...
def loss_slack(
    logistic: bool, y: Vector, weight: Vector, z: Vector, dual: Vector, scale: float
) -> float: ...
def dot(x: Vector, y: Vector) -> float: ...
def distance(x: Vector, y: Vector) -> float: ...
def drift(x: Vector, y: Vector) -> tuple[float, float]: ...
def advance(
    base: Vector, change: Vector | None, shift: float, factor: Vector | None = None
) -> Vector: ...
