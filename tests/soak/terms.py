"""The same planted answers, under weights, a metric or penalties that a call brings."""

from dataclasses import replace

import numpy as np
from truth import SIDES

from gpuproj import LowRank

MOST_METRIC_VARIABLES = 70


def with_terms(scene, planted):
    rng, n = scene.rng, planted.X.shape[1]
    norm = rng.choice([None, _weights, _weights, _helpers, _metric])
    if (
        norm is not None
        and planted.kind != "far"
        and (norm is not _metric or n <= MOST_METRIC_VARIABLES)
    ):
        planted = norm(scene, planted)
    planted = _penalty(scene, planted) if rng.random() < 0.6 else planted
    return _cost(scene, planted) if planted.kind != "far" and rng.random() < 0.3 else planted


def _cost(scene, planted):
    """A cost takes over a part of y's pull. A metric may come as its factor."""
    rng, keywords = scene.rng, dict(planted.keywords)
    shift = rng.integers(-8, 9, _shape(rng, planted.X)) / 4
    if (Q := keywords.get("metric")) is None:
        weights = keywords.get("weights", 1 if scene.weights is None else scene.weights)
        keywords["cost"], shift = weights * shift, shift * (np.asarray(weights) > 0)
    else:
        keywords["cost"] = (Q @ shift[..., None])[..., 0]
        if rng.random() < 0.5:
            least = 2.0**-7
            keywords["metric"] = LowRank(least, np.linalg.cholesky(Q - least * np.eye(Q.shape[-1])))
    return replace(planted, Y=planted.Y + shift, keywords=keywords)


def _shape(rng, table):
    """A row for each point, or one for all."""
    return table.shape[rng.random() < 0.25 :]


def _weights(scene, planted):
    rng, bits = scene.rng, scene.rng.choice([1, 3, 8])
    weights = 2.0 ** rng.integers(-bits, bits + 1, _shape(rng, planted.X))
    multipliers = planted.multipliers * weights.min() / np.min(planted.factor**2)
    Y = planted.X - multipliers @ scene.A / weights - planted.pushes
    keywords, factor = planted.keywords | {"weights": weights}, np.sqrt(np.atleast_2d(weights)[0])
    return replace(planted, Y=Y, keywords=keywords, multipliers=multipliers, factor=factor)


def _helpers(scene, planted):
    """Variables that the rows press against a bound stay there at no cost, wherever their y is."""
    planted, rng = _weights(scene, planted), scene.rng
    is_pressed = planted.pushes * (planted.multipliers @ scene.A) < 0
    is_helper = is_pressed & (rng.random(is_pressed.shape) < 0.5)
    keywords = planted.keywords | {"weights": planted.keywords["weights"] * ~is_helper}
    Y = np.where(is_helper, planted.X + rng.normal(size=is_helper.shape), planted.Y)
    return replace(planted, Y=Y, keywords=keywords, kind="kinked")


def _metric(scene, planted):
    rng, n = scene.rng, planted.X.shape[1]
    B = rng.integers(-2, 3, (*_shape(rng, planted.X), rng.choice([1, 3, n])))
    Q = B @ B.swapaxes(-1, -2) / 4 + rng.choice([2.0**-6, 1]) * np.eye(n)
    multipliers = (
        planted.multipliers / 2.0 ** np.frexp(np.abs(planted.multipliers).max(initial=0))[1]
    )
    forces = multipliers @ scene.A + np.clip(planted.pushes, -2, 2)
    Y = planted.X - np.linalg.solve(Q, forces[..., None])[..., 0]
    keywords, factor = planted.keywords | {"metric": Q}, np.linalg.cholesky(Q.reshape(-1, n, n)[0])
    return replace(planted, Y=Y, keywords=keywords, multipliers=multipliers, factor=factor)


def _penalty(scene, planted):
    """Some rows spend their penalty. Their bounds then move on, past the answer."""
    rng, multipliers = scene.rng, planted.multipliers
    is_spent = rng.random(multipliers.shape) < rng.choice([0.05, 0.5])
    spare = rng.choice([0.25, 4, 1e6, np.inf], multipliers.shape)
    # With ties among the spare amounts, the multipliers could show a face that is too large.
    spare *= 1 + (planted.kind == "smooth") * rng.random(spare.shape)
    penalty = np.abs(multipliers) + np.where(is_spent, 0, spare)
    breach = rng.choice([0.25, 3] + [0] * (planted.kind == "kinked"), multipliers.shape)
    lower, upper = (planted.keywords.get(name, scene.sides[k]) for k, name in enumerate(SIDES[:2]))
    shift = (
        is_spent * np.where(multipliers == 0, rng.choice([-1, 1]), np.sign(multipliers)) * breach
    )
    keywords = planted.keywords | {
        "penalty": penalty,
        "row_lower": lower + shift,
        "row_upper": upper + shift,
    }
    return replace(planted, keywords=keywords, held_rows=planted.held_rows & ~is_spent)
