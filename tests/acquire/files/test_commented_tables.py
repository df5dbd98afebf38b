"""A table of samples is recognised whatever script its comments are in."""

import numpy as np
import pytest
from recording_files import read_all


@pytest.mark.parametrize("indent", range(3))  # so that the first bytes also end inside a character
@pytest.mark.parametrize("comment", ["Запись микрофонной решётки", "音響実験室でのマイクロホンアレイの録音"])
def test_long_comments_in_another_script(tmp_path, comment, indent):
    values = np.arange(200).reshape(-1, 2) / 256
    lines = ["#" + " " * indent, *[f"# {comment}"] * 30, "ch1,ch2", *(f"{a},{b}" for a, b in values)]
    (tmp_path / "take.csv").write_text("\n".join(lines), "utf-8")
    np.testing.assert_array_equal(read_all(tmp_path / "take.csv", sample_rate=8000)[0], values)
