"""Finding a profile by its shipped name or its path."""

from importlib import resources
from os import PathLike
from pathlib import Path

from .errors import InputError, unknown_name
from .profile import Profile


def shipped_profiles() -> list[str]:
    """Return the names that `load_profile` takes in place of a path."""
    entries = resources.files("gridless.hardware_profiles").iterdir()
    return sorted(entry.name.removesuffix(".toml") for entry in entries if entry.name.endswith(".toml"))


def load_profile(name_or_path: str | PathLike[str]) -> Profile:
    """Load a shipped profile by name, or a file."""
    path = Path(name_or_path)
    if path.is_file():
        text = path.read_text(encoding="utf-8-sig")
    elif str(name_or_path) in shipped_profiles():
        text = (resources.files("gridless.hardware_profiles") / f"{name_or_path}.toml").read_text("utf-8")
    elif path.suffix or len(path.parts) > 1:
        raise InputError(f"profile {path} does not exist: check the path, or see 'gridless profiles'")
    else:
        raise unknown_name("profile", str(name_or_path), shipped_profiles())
    try:
        return Profile.from_toml(text, path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
