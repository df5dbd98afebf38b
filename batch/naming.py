"""Naming each result after its recording, so that no two collide."""

import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

_LONGEST_BYTES = 200


def result_names(paths: Sequence[Path], suffix: str, taken: Iterable[str]) -> list[str]:
    """Return for each path the shortest name that is its alone, also where case is ignored.

    day1/take.wav becomes take.csv; beside day2/take.wav, day1-take.csv; beside day1/take.flac, take.wav.csv.
    """
    used = {_folded(name) for name in taken}
    choices = [[stem + suffix for stem in _stems(Path(os.path.abspath(path)))] for path in paths]
    wanted = Counter(name for names in choices for name in set(map(_folded, names)))
    chosen = []
    for *readable, unique in choices:
        free = (name for name in readable if wanted[_folded(name)] == 1 and _folded(name) not in used)
        chosen.append(next(free, unique))
    return chosen


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _stems(path: Path) -> list[str]:
    folders = path.parent.parts[1:]
    stem = re.sub(r"(?:^|[-_. ]+)(?:ch(?:an(?:nel)?)?|mic)?[-_ ]?#$", "", path.stem, flags=re.IGNORECASE)
    names = (stem, path.name) if stem == path.stem else (stem,)
    forms = [(depth, name) for depth in range(len(folders) + 1) for name in names]
    # The nearest folder tells two recordings apart better than a suffix does.
    forms.sort(key=lambda form: form[0] > 1 or form[1] != stem)
    stems = [
        "-".join(filter(None, (*folders[len(folders) - depth :], name))).lstrip(".") for depth, name in forms
    ]
    digest = hashlib.sha256(os.fsencode(path)).hexdigest()[:12]
    fitting = [name for name in stems if 0 < len(os.fsencode(name)) <= _LONGEST_BYTES]
    return [*fitting, f"{stem[: _LONGEST_BYTES // 4].lstrip('.')}-{digest}"]
