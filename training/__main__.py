"""Simulate scenes, fit a classifier to them, and write its weights into the package.

Each task is a module here, with FEATURES, SCENES, EPOCHS and examples(seed, number). Simulated examples are
kept under build/training, so a run that only adds scenes or changes the fit does not simulate them again.
"""

import argparse
import hashlib
import importlib
import json
import os
import pickle
from dataclasses import replace
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from gridless.core.aliases import Array
from gridless.process.decision.classifier import Classifier, Layers, weights_path

from .examples import Batch, batch_of, batches
from .fitting import fit_network, input_ranges, judged

TASKS = ("band", "narrowband", "wiring", "events", "events_response")
_MEMBERS, _CHUNK, _PROBES = 4, 250, 16


def probe(task: str, count: int) -> Batch:
    """Return the first scenes. They show a change to a proposer, a feature or a scene, unless it is rare."""
    examples = importlib.import_module(f"training.{task}").examples
    return batch_of([example for number in range(count) for example in examples(0, number)])


def fingerprint(task: str) -> Array:
    """Return each feature's mean over a few scenes, which is stored with the weights."""
    return probe(task, _PROBES // 4).features.mean(axis=0)


def simulate(task: str, seed: int, folder: Path, numbers: range) -> Path:
    path = folder / f"{seed}-{numbers.start}-{numbers.stop}.pickle"
    if not path.exists():
        examples = importlib.import_module(f"training.{task}").examples
        path.with_suffix(".part").write_bytes(pickle.dumps(list(batches(examples(seed, n) for n in numbers))))
        path.with_suffix(".part").replace(path)
    return path


def load(paths: list[Path]) -> list[Batch]:
    return [batch for path in paths for batch in pickle.loads(path.read_bytes())]


def fit_member(
    paths: list[Path], inputs: Array, epochs: int, start: Classifier | None, seed: tuple[int, int]
) -> tuple[Layers, Layers]:
    member = ([x[seed[1]] for x in start.encoder], [x[seed[1]] for x in start.decoder]) if start else None
    return fit_network(load(paths), inputs, epochs, np.random.default_rng(seed), member)


def with_features(start: Classifier, had: list[str], names: list[str], ranges: Array) -> Classifier:
    """Return `start` for the features `names`. Those that it never `had` begin with no weight."""
    is_old = np.isin(names, had)
    places = [had.index(name) if name in had else 0 for name in names]
    first = start.encoder[0][:, [*places, -1]] * np.append(is_old, True)[:, None]
    inputs = np.where(is_old, start.inputs[:, places], ranges)
    return replace(start, inputs=inputs, encoder=[first, *start.encoder[1:]])


def write(classifier: Classifier, path: Path, **about: object) -> None:
    def listed(values: Array | list[Array]) -> str:
        if np.ndim(values[0]):
            return "[\n" + ",\n".join(map(listed, values)) + "]"
        return "[" + ",".join(format(x, ".4g") for x in values) + "]"

    fields = {name: json.dumps(value) for name, value in about.items()} | {
        "questions": str(classifier.questions),
        "inputs": listed(classifier.inputs),
        "encoder": listed([np.round(layer, 3) + 0.0 for layer in classifier.encoder]),
        "decoder": listed([np.round(layer, 3) + 0.0 for layer in classifier.decoder]),
    }
    path.write_text("{" + ",\n".join(f'"{name}": {text}' for name, text in fields.items()) + "}\n", "utf-8")


def report(classifier: Classifier, data: list[Batch]) -> str:
    confidence = np.concatenate([judged(classifier, batch) for batch in data])
    right, wanted = np.concatenate([batch.labels[:, 0] for batch in data]) > 0.5, sum(b.wanted for b in data)
    loss = -np.mean(np.log(np.where(right, confidence, 1 - confidence) + 1e-12))
    return (
        f"proposed {right.sum() / wanted:.3f}, found {right[confidence > 0.5].sum() / wanted:.3f}, "
        f"false {1 - right[confidence > 0.5].mean():.3f}, right near 0.8: "
        f"{right[np.abs(confidence - 0.8) < 0.1].mean():.3f}, log loss {loss:.4f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--scenes", type=int)
    parser.add_argument("--epochs", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--cache", type=Path, default=Path("build/training"))
    parser.add_argument("--output", type=Path)
    parser.add_argument("--resume", action="store_true", help="go on from the package's weights, gently")
    given = parser.parse_args()
    start = Classifier.read(weights_path(given.task)) if given.resume else None
    stored = json.loads(weights_path(given.task).read_text()) if start else {}
    before = stored["made_by"] + "; " if start else ""
    threadpool_limits(1)
    task = importlib.import_module(f"training.{given.task}")
    scenes, epochs = given.scenes or task.SCENES, given.epochs or task.EPOCHS
    first = probe(given.task, _PROBES)
    parts = first.features, first.labels, first.adjacency.data, first.errors, first.formal
    digest = hashlib.sha256(b"".join(part.round(2).tobytes() for part in parts)).hexdigest()[:12]
    (folder := given.cache / f"{given.task}-{digest}").mkdir(parents=True, exist_ok=True)
    size = min(_CHUNK, max(scenes // 4, 1))
    chunks = [range(at, min(at + size, scenes)) for at in range(0, scenes, size)]
    held = max(len(chunks) // 20, 1)
    with Pool(given.jobs, threadpool_limits, (1,)) as pool:
        paths = pool.map(partial(simulate, given.task, given.seed, folder), chunks, 1)
        inputs = input_ranges(load(paths[held : held + 40]))
        if start:
            start = with_features(start, stored["features"], task.FEATURES, inputs)
            inputs = start.inputs
        members = pool.map(
            partial(fit_member, paths[held:], inputs, epochs, start),
            [(given.seed, n) for n in range(_MEMBERS)],
            1,
        )
    encoder, decoder = ([np.array(layers) for layers in zip(*parts)] for parts in zip(*members))
    classifier = Classifier(inputs, encoder, decoder, first.labels.shape[1])
    write(
        classifier,
        given.output or weights_path(given.task),
        made_by=f"{before}python -m training {given.task} --scenes {scenes} --epochs {epochs} "
        + f"--seed {given.seed}{' --resume' * given.resume}",
        features=task.FEATURES,
        fingerprint=[round(value, 3) for value in fingerprint(given.task).tolist()],
    )
    if start:
        print(f"Before: {report(start, load(paths[:held]))}")
    print(f"On {held * size} scenes that were held out: {report(classifier, load(paths[:held]))}")


if __name__ == "__main__":
    main()
