"""This module integrates the elements' blocks, one axis at a time, and transposes that.

A block's entry for field a at node i and field b at node j is Σ c(a, b) ∂φᵢ ∂φⱼ over the points of
a rule, where each ∂ is the derivative by η or by ξ, or none.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parwri.arrays import Complex, Real
from parwri.earth.elements import ORDER
from parwri.physics.elastic.basis import Quadrature

_CHUNK = 24  # elements whose blocks are made at once, within the processor's cache
_NODES = ORDER + 1


class Term(NamedTuple):
    """This is one integral, whose coefficients are a property of the medium times the `factors`.

    factors: (2, 2, *points, fields, fields, elements) for the derivatives by η and ξ of φᵢ and of
        φⱼ, or (1, 1, …) for a term without derivatives.
    """

    rule: Quadrature
    factors: Complex


def _tables(term: Term) -> Iterator[tuple[tuple[int, int], Real, Real]]:
    """Yield the index of each part of a `term`, with its products along η and along ξ."""
    products = term.rule.products
    if len(term.factors) == 1:
        yield (0, 0), products[0, 0], products[0, 0]
        return
    for first, second in itertools.product((0, 1), repeat=2):
        yield (first, second), products[1 - first, 1 - second], products[first, second]


def gradient_pairs(inverse: Complex, area: Complex) -> Complex:
    """Return the `Term.factors` of ∂φᵢ/∂a ∂φⱼ/∂b, for a and b among z and x, from the metrics."""
    first = (inverse * area).transpose(1, 2, 3, 0, 4)
    return first[:, None, :, :, :, None] * inverse.transpose(1, 2, 3, 0, 4)[None, :, :, :, None]


def chunks(count: int) -> list[slice]:
    return [slice(first, min(first + _CHUNK, count)) for first in range(0, count, _CHUNK)]


def _in_block_order(blocks: Complex, fields: int) -> Complex:
    """View `blocks` (elements, m, m) as (i along η, j along η, i along ξ, j along ξ, a, b, e)."""
    unknowns = (_NODES, fields, _NODES)
    return blocks.reshape(-1, *unknowns, *unknowns).transpose(1, 4, 3, 6, 2, 5, 0)


def integrate(terms: Sequence[Term], properties: Sequence[Complex], blocks: Complex) -> None:
    """Fill the `blocks` (elements, m, m), for each term's property (*points, elements)."""
    lines, downs = [], []
    for term, values in zip(terms, properties, strict=True):
        coefficients = np.ascontiguousarray(term.factors * values[:, :, None, None])
        for index, down, across in _tables(term):
            # The polynomials are real, and so take half the arithmetic of a complex product.
            lines.append(across @ coefficients[index].view(float).reshape(*values.shape[:2], -1))
            downs.append(down)
    stacked = np.concatenate(lines)
    summed = np.hstack(downs) @ stacked.reshape(len(stacked), -1)
    target = _in_block_order(blocks, terms[0].factors.shape[-2])
    target[...] = summed.view(complex).reshape(target.shape)


def differentiate(terms: Sequence[Term], weights: Complex) -> list[Complex]:
    """Return the derivative of Σ `weights` × blocks by each term's property."""
    ordered = np.ascontiguousarray(_in_block_order(weights, terms[0].factors.shape[-2]))
    flat, found = ordered.view(float).reshape(_NODES**2, -1), []
    for term in terms:
        total = np.zeros(term.factors.shape[2:], complex)
        for index, down, across in _tables(term):
            lines = (down.T @ flat).reshape(len(total), _NODES**2, -1)
            total += term.factors[index] * (across.T @ lines).view(complex).reshape(total.shape)
        found.append(total.sum(axis=(2, 3)))
    return found
