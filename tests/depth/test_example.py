import re
from pathlib import Path

import numpy as np
import pytest

from jaxlidar import depth


def test_the_documented_example_finds_the_planted_bias():
    page, names = (Path(__file__).parents[2] / "docs/depth.md").read_text("utf-8"), {}
    exec(*re.findall(r"```python\n(.*?)```", page, re.S), names)
    found = depth.polynomial(np.asarray(names["params"].model), 5.0, np.radians(80))
    assert found == pytest.approx(-0.1, rel=0.2)
