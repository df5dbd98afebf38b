"""Simulate scenes, fit the classifier to them, and write its weights into the package."""

import argparse
import json
import os
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from gridless.core import SensorArray
from gridless.process.auto.classifier import SOURCE, WEIGHTS, Network, probability
from gridless.process.auto.features import feature_names

from .examples import Example, examples
from .fitting import contexts, fit_classifier
from .scenes import random_scene

Scenes = list[tuple[SensorArray, list[Example]]]


def simulated(seed: int, number: int) -> tuple[SensorArray, list[Example]]:
    return examples(random_scene(seed, number))


def write(networks: list[Network], path: Path, how: str) -> None:
    def rows(matrix: np.ndarray) -> str:
        lines = ("[" + ",".join(format(x, ".4g") for x in row) + "]" for row in matrix.tolist())
        return "[\n" + ",\n".join(lines) + "]"

    def network(n: Network) -> str:
        layers = ", ".join(rows(np.round(layer, 3) + 0.0) for layer in n.layers)
        return f'{{"inputs": {rows(n.inputs)},\n"layers": [{layers}]}}'

    head = f'{{"made_by": {json.dumps(how)},\n"features": {json.dumps(feature_names())},\n'
    path.write_text(f'{head}"networks": [{", ".join(map(network, networks))}]}}\n', "utf-8")


def report(networks: list[Network], scenes: Scenes) -> str:
    windows = [example for _, found in scenes for example in found]
    features, right = (
        np.concatenate([getattr(e, name) for e in windows]) for name in ("features", "is_source")
    )
    log_odds = (
        networks[0](features)[:, SOURCE]
        + networks[1](np.hstack([features, contexts(networks[0], scenes)]))[:, 0]
    )
    confidence, sounding = probability(log_odds), sum(e.sounding for e in windows)
    loss = np.mean(np.logaddexp(0, np.where(right, -log_odds, log_odds)))
    return (
        f"proposed {right.sum() / sounding:.3f}, found {right[confidence > 0.5].sum() / sounding:.3f}, "
        f"false {1 - right[confidence > 0.5].mean():.3f}, right near 0.8: "
        f"{right[np.abs(confidence - 0.8) < 0.1].mean():.3f}, log loss {loss:.4f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=32000)
    parser.add_argument("--epochs", type=int, default=18)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    given = parser.parse_args()
    with threadpool_limits(1):
        with Pool(os.cpu_count(), threadpool_limits, (1,)) as pool:
            scenes = pool.map(partial(simulated, given.seed), range(given.scenes), 20)
        held = len(scenes) // 20
        networks = fit_classifier(scenes[held:], given.seed, given.epochs)
    write(
        networks,
        given.output,
        f"python -m training --scenes {given.scenes} --epochs {given.epochs} --seed {given.seed}",
    )
    print(f"On {held} scenes that were held out: {report(networks, scenes[:held])}")


if __name__ == "__main__":
    main()
