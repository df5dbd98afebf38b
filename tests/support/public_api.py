"""Lists the public names, parameters and flags. `python public_api.py` prints them as JSON."""

import importlib
import inspect
import json
import pkgutil

PACKAGES = ("core", "acquire", "process", "calibrate", "batch", "gui", "cli")


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [p.name, p.kind.name, p.default is p.empty and "VAR" not in p.kind.name]
        for p in parameters
        if not p.name.startswith("_")
    ]


def _modules():
    for name in PACKAGES:
        package = importlib.import_module(f"gridless.{name}")
        yield package
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not found.name.endswith(("__main__", "numba_internals")) and ".widgets." not in found.name:
                yield importlib.import_module(found.name)


def public_api():
    """Return {dotted name: [[parameter, kind, is required], ...]}."""
    from gridless.cli.app import app
    from gridless.core import shipped_profiles
    from gridless.process import METHODS

    api = {}
    for module in _modules():
        for name in getattr(module, "__all__", ()):
            value, dotted = getattr(module, name), f"{module.__name__}.{name}"
            api[dotted] = _parameters(value) if callable(value) else []
            for owner in value.__mro__ if inspect.isclass(value) else ():
                if owner.__module__.startswith("gridless"):
                    for member in (*vars(owner), *vars(owner).get("__annotations__", ())):
                        if not member.startswith("_"):
                            part = getattr(value, member, None)
                            api[f"{dotted}.{member}"] = _parameters(part) if inspect.isroutine(part) else []
    for name in app.list_commands(None):
        api[f"gridless {name}"] = []
        for parameter in app.get_command(None, name).params:
            flags = parameter.opts + parameter.secondary_opts
            api |= {f"gridless {name} {flag}": [] for flag in flags if flag.startswith("-")}
    for name, method in METHODS.items():
        api |= {f"method {name} {option}".strip(): [] for option in ("", *method.options)}
    return api | {f"profile {name}": [] for name in shipped_profiles()}


def breaks(released, now):
    """Yield each way in which a program written against `released` would fail on `now`."""
    for name, old in released.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        new = {parameter: (place, kind, needed) for place, (parameter, kind, needed) in enumerate(now[name])}
        for place, (parameter, kind, _) in enumerate(old):
            if parameter not in new:
                yield f"{name} lost {parameter}"
            elif kind.startswith("POSITIONAL") and new[parameter][:2] != (place, kind):
                yield f"{name} moved {parameter}"
        needed_before = {parameter for parameter, _, needed in old if needed}
        for parameter, (_, _, needed) in new.items():
            if needed and parameter not in needed_before:
                yield f"{name} now needs {parameter}"


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(public_api().items()))
    print("{\n" + ",\n".join(rows) + "\n}")
