"""The pages under long arrays."""

from pathlib import Path

import pytest

from spl1._matrix import wide


@pytest.mark.skipif(
    not Path("/sys/kernel/mm/transparent_hugepage").exists(), reason="needs transparent huge pages"
)
def test_hashed_coefficients_refuse_huge_pages():
    coef = wide.zeros((2**27,))
    is_inside = False
    for line in Path("/proc/self/smaps").read_text().splitlines():
        name, *words = line.split()
        if not name.endswith(":"):
            start, stop = (int(address, 16) for address in name.split("-"))
            is_inside = start <= coef.ctypes.data < stop
        elif is_inside and name == "VmFlags:":
            break
    assert "nh" in words
