"""Compare the public interface with the stored record of each release.

    python .ci/interface.py                check; the exit code is 1 if something released broke
    python .ci/interface.py --record FILE  write the record of the installed qrkhs, at a release

A record lists each package's `__all__`, the members of its classes with their signatures, the
attributes of typical instances, and each command's flags.
"""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import pkgutil
import re
import sys
from pathlib import Path

import qrkhs
from qrkhs.__main__ import _dispatch

RECORDS = Path(__file__).parent / "releases"
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
_REQUIRED = "<required>"


def exports():
    """Every public object, by its path."""
    inner = (f"qrkhs.{m.name}" for m in pkgutil.iter_modules(qrkhs.__path__) if m.ispkg)
    for package in map(importlib.import_module, ("qrkhs", *inner)):
        for name in getattr(package, "__all__", ()):
            yield f"{package.__name__}.{name}", getattr(package, name)


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("qrkhs")


def members(kind):
    """The public members that a class has from qrkhs."""
    bases = [base for base in kind.__mro__ if is_ours(base)]
    names = {
        name for base in bases for name in (*vars(base), *vars(base).get("__annotations__", ()))
    }
    return sorted(name for name in names if not name.startswith("_"))


def parameters(function):
    """[name, kind, default] for each parameter."""
    return [
        [p.name, p.kind.name, _REQUIRED if p.default is p.empty else _shown(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _shown(value):
    return re.sub(r" at 0x\w+", "", repr(value))


def constructor(kind):
    """The parameters of a class, followed by those that its `**options` reach."""
    inits = (
        vars(base)["__init__"]
        for base in kind.__mro__
        if is_ours(base) and "__init__" in vars(base)
    )
    found = {}
    for depth, init in enumerate(inits):
        own = parameters(init)[1:]
        for name, role, default in own:
            if depth == 0 or not role.startswith("VAR"):
                found.setdefault(name, [name, "KEYWORD_ONLY" if depth else role, default])
        if not any(role == "VAR_KEYWORD" for _, role, _ in own):
            break
    return list(found.values())


def describe(thing):
    if not is_ours(thing) or not callable(thing):
        return {}
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    found = {name: getattr(thing, name, None) for name in members(thing)}
    return {
        "parameters": constructor(thing),
        "abstract": sorted(getattr(thing, "__abstractmethods__", ())),
        "members": {n: parameters(m) if callable(m) else None for n, m in found.items()},
    }


def instances():
    """One object of each kind that users subclass or read."""
    from qrkhs import envs, estimators, modules, trainers

    for name in ("state-control", "Pendulum-v1"):
        env = envs.make_env(name, horizon=2)
        yield env
        for algorithm in ("Reinforce", "CQRAC", "DCQRAC", "CQRNAC"):
            trainer = getattr(trainers, algorithm)(env)
            yield from (trainer, trainer.policy, getattr(trainer, "critic", trainer))
    env = envs.make_env("state-control")
    yield trainers.NumericalGradient(env)
    for name in ("softmax", "kronecker", "gip", "softmax-pqc", "softmax-1-pqc", "softmax-pqc-bs"):
        yield modules.make_policy(name, env)
    yield from map(estimators.make_estimator, ("mc", "qbounded", "qwindowed", "mlae", "qgradient"))


def attributes(part):
    stores = (vars(part), *(vars(part).get(s, {}) for s in ("_parameters", "_buffers", "_modules")))
    return {name for store in stores for name in store if not name.startswith("_")}


def flags(command):
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        _dispatch([command, "--help"])
    return sorted(set(re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", text.getvalue())))


def record():
    modules = pkgutil.iter_modules(qrkhs.__path__)
    commands = [m.name for m in modules if not m.ispkg and not m.name.startswith("_")]
    held = {}
    for part in instances():
        held.setdefault(type(part).__name__, set()).update(attributes(part))
    return {
        "names": {path: describe(thing) for path, thing in exports()},
        "attributes": {name: sorted(found) for name, found in held.items()},
        "flags": {command: flags(command) for command in commands},
    }


def signature_breaks(old, new):
    """The ways in which a call that fitted the `old` parameters may not fit the `new`."""
    known = {name: (role, default) for name, role, default in new}
    order = [name for name, role, _ in new if role in _POSITIONAL]
    for place, (name, role, default) in enumerate(old):
        if role.startswith("VAR"):
            if role not in (each for _, each, _ in new):
                yield f"no longer takes *{name}"
        elif name not in known:
            yield f"lost the parameter {name}"
        elif role in _POSITIONAL and order[place : place + 1] != [name]:
            yield f"moved the parameter {name}"
        elif default not in (_REQUIRED, known[name][1]):
            yield f"changed the default of {name} from {default} to {known[name][1]}"
    before = {name for name, _, _ in old}
    for name, role, default in new:
        if name not in before and default == _REQUIRED and not role.startswith("VAR"):
            yield f"needs a new argument, {name}"


def breaks(old, new):
    """One line for each thing of the record `old` that `new` does not keep."""
    for path, was in old["names"].items():
        now = new["names"].get(path)
        if now is None:
            yield f"{path} is gone"
            continue
        for fault in signature_breaks(was.get("parameters", []), now.get("parameters", [])):
            yield f"{path} {fault}"
        for name in set(now.get("abstract", ())) - set(was.get("abstract", ())):
            yield f"{path} has a new abstract method, {name}"
        for name, signature in was.get("members", {}).items():
            if name not in now.get("members", ()):
                yield f"{path}.{name} is gone"
            elif signature is not None:
                for fault in signature_breaks(signature, now["members"][name] or []):
                    yield f"{path}.{name} {fault}"
    for group in ("attributes", "flags"):
        for owner, names in old[group].items():
            kept = {*new[group].get(owner, ()), *_members_of(new, owner)}
            yield from (f"{owner} lost {name}" for name in names if name not in kept)


def _members_of(found, owner):
    paths = (path for path in found["names"] if path.endswith(f".{owner}"))
    return [name for path in paths for name in found["names"][path].get("members", ())]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--record", type=Path, metavar="FILE")
    target, today = parser.parse_args().record, record()
    if target is not None:
        groups = (
            f'"{group}": {{\n' + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in rows.items())
            for group, rows in today.items()
        )
        target.write_text("{" + "\n},\n".join(groups) + "\n}}\n", encoding="utf-8")
        return 0
    faults = 0
    for path in sorted(RECORDS.glob("*.json")):
        found = list(breaks(json.loads(path.read_text(encoding="utf-8")), today))
        print(*found, f"release {path.stem}: {len(found) or 'no'} breaks", sep="\n")
        faults += len(found)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
