import numpy as np
from numpy.typing import NDArray

MAX_INDEX: int
ONE_SPACE: int
BLANK_LINE: int
LABEL_RULE: str

class MalformedLine(ValueError): ...

def parse(
    text: bytes, first_line: int, optional: bool = False, several: bool = False
) -> tuple[
    NDArray[np.float64],
    NDArray[np.int32],
    NDArray[np.int64],
    NDArray[np.int64],
    NDArray[np.int64],
    NDArray[np.float64],
    int,
    bool,
    int,
]: ...
