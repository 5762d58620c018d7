"""The most probable size of each part, and how much of it the other half of the run bears out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from hmt_bids.model.field_fit.likelihood import Likelihood
from hmt_bids.model.field_fit.parts import Part
from hmt_bids.numerics.linalg import conjugate_gradients, shares_that_fit
from hmt_bids.numerics.threads import in_threads


@dataclass(frozen=True, eq=False)
class Solution:
    """By the name of each part."""

    starts: list[dict[str, np.ndarray]]  # the unknowns of each half, from which the next fit starts
    unknowns: dict[str, np.ndarray]  # as far as they are borne out
    responses: dict[str, np.ndarray]  # likewise
    gains: dict[str, float]  # the share of the held-out squares that each removes, after those before it

    @property
    def gain(self) -> float:
        return sum(self.gains.values())

    def scaled(self, factors: Mapping[str, float]) -> "Solution":
        """With so much of each part."""
        unknowns = {name: np.float32(factors[name]) * each for name, each in self.unknowns.items()}
        responses = {name: np.float32(factors[name]) * each for name, each in self.responses.items()}
        return Solution(self.starts, unknowns, responses, self.gains)


def solve(
    likelihood: Likelihood, parts: Mapping[str, Part], before: Solution | None, iterations: int
) -> Solution:
    starts = before.starts if before else [{}, {}]
    halves = in_threads(
        lambda half: _most_probable(likelihood, half, parts, starts[half], iterations), range(2)
    )
    responses = np.zeros((2, len(parts), *likelihood.products.shape[1:]), np.float32)

    def respond(half: int) -> None:
        for (name, part), response in zip(parts.items(), responses[half], strict=True):
            part.add(halves[half][name], response)

    in_threads(respond, range(2))
    shares, gains = (
        dict(zip(parts, each.tolist(), strict=True)) for each in _cross_validate(likelihood, responses)
    )
    return Solution(
        halves,
        {name: shares[name] * (halves[0][name] + halves[1][name]) / 2 for name in parts},
        {name: shares[name] * responses[:, n].mean(axis=0) for n, name in enumerate(parts)},
        gains,
    )


def _most_probable(
    likelihood: Likelihood,
    half: int,
    parts: Mapping[str, Part],
    start: dict[str, np.ndarray],
    iterations: int,
) -> dict[str, np.ndarray]:
    poses, ends = likelihood.poses[half], np.cumsum([np.prod(part.shape) for part in parts.values()])[:-1]

    def joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate([array.ravel() for array in arrays], dtype=np.float32)

    def apart(flat: np.ndarray) -> list[tuple[Part, np.ndarray]]:
        pieces = zip(parts.values(), np.split(flat, ends), strict=True)
        return [(part, piece.reshape(part.shape)) for part, piece in pieces]

    def normal(flat: np.ndarray) -> np.ndarray:
        response = np.zeros(likelihood.products.shape[1:], np.float32)
        for part, unknowns in apart(flat):
            part.add(unknowns, response)
        response = likelihood.times(poses, response)
        return joined(part.adjoint(response) + part.prior(unknowns) for part, unknowns in apart(flat))

    image = np.einsum("xx...->x...", likelihood.image).mean(axis=(1, 2, 3))
    inverse = 1 / (1 + joined(part.diagonal(np.diag(poses), image) for part in parts.values()))
    first = joined(start.get(name, np.zeros(part.shape)) for name, part in parts.items())
    right = joined(part.adjoint(likelihood.products[half]) for part in parts.values()) - normal(first)
    found = first + conjugate_gradients(normal, right, lambda residual: residual * inverse, iterations)
    return {name: unknowns for name, (_, unknowns) in zip(parts, apart(found), strict=True)}


def _cross_validate(likelihood: Likelihood, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share from 0 to 1 of each part's responses (halves, parts, ...) that best predicts the other half."""
    count = responses.shape[1]

    def tested(half: int) -> tuple[np.ndarray, np.ndarray]:
        flat, other = responses[half].reshape(count, -1), 1 - half
        applied = [flat @ likelihood.times(likelihood.poses[other], each).ravel() for each in responses[half]]
        return np.array(applied), flat @ likelihood.products[other].ravel()

    information, gradient = (
        np.sum(each, axis=0, dtype=float) for each in zip(*in_threads(tested, range(2)), strict=True)
    )
    root = np.linalg.cholesky(
        (information + information.T) / 2 + (1e-5 * np.trace(information) + 1e-9) * np.eye(count)
    )
    target, explained = np.linalg.solve(root, gradient), [0.0]
    for kept in range(1, count + 1):
        shares = shares_that_fit(root.T[:, :kept], target)
        explained.append(target @ target - np.square(root.T[:, :kept] @ shares - target).sum())
    return shares, np.maximum(np.diff(explained), 0) / likelihood.squares
