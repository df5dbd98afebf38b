"""docs/methods.md keeps up with `METHODS`."""

import re
import sys
from pathlib import Path

from gridless.process import METHODS

sys.path.insert(0, str(Path(__file__).parents[2]))

from benchmarks.methods import PAGE, reference, with_part


def test_every_method_has_measured_figures():
    rows = re.findall(r"(?m)^\| `([\w-]+)` \| ([a-z ]+) \|.* [\d.]+ \|$", PAGE.read_text(encoding="utf-8"))
    wanted = [(name, method.geometry) for name, method in METHODS.items()]
    assert sorted(rows) == sorted(wanted), "run: python -m benchmarks.methods"


def test_every_method_and_option_is_described():
    page = PAGE.read_text(encoding="utf-8")
    for name, method in METHODS.items():
        assert f"| `{name}` | {method.summary} |" in page
        assert all(re.search(f"(?m)^\\| `{option}` \\|[^|]*`{name}`", page) for option in method.options)
    assert page == with_part(page, "options", reference()), "run: python -m benchmarks.methods --options-only"
