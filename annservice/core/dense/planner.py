"""Turns a search's options into numbers: a method for each part, and the cut-offs that keep the promise.

Each true neighbour may be dropped wrongly with probability δ/k. It lies in one part, so every part has that
whole budget. In a calibrated answer, the parts that the calibration does not cover have only `PROVEN_SHARE` of it.
Methods are chosen from the survey and from counts, never from the codes that they would read.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from annservice.core.dense.cells import CELLS
from annservice.core.dense.laws import split_spreads
from annservice.core.dense.method import EXACT, Demand
from annservice.core.dense.methods import METHODS, methods_of
from annservice.core.dense.plan import Plan, Step, StoppingRule
from annservice.core.dense.segment import DensePart, DenseSegment
from annservice.core.options import SearchOptions, Settings
from annservice.core.results import Promise

PROVEN_SHARE = 0.001
"""An answer can fail in a calibrated segment or in a proven one, so the two split δ.

The proven ones are small, and their cost grows only with the logarithm of their share. What is left can still be
shown on 3/δ queries.
"""
_LEAST_BUDGET = 1e-200
_FINE_SHARE = 0.2
"""The finer screen's share of a budget. Its spread is so small that a wider one costs it little."""
_PATIENCE, _PATIENCE_PER_HIT = 48, 8
"""About the near rows that a walk passes when a fifth of them match, which is the least that is calibrated."""


def make_plan(
    settings: Settings,
    parts: Sequence[DensePart],
    options: SearchOptions,
    rule: StoppingRule | None = None,
    notes: Sequence[str] = (),
    filtered: bool = False,
) -> Plan:
    """In a `filtered` plan, each part's count is about that of its matches, and at least 1."""
    steps = tuple(_step(part, options, rule) for part in parts if part.count)
    if filtered:
        steps = tuple(_filtered(step, place, options, rule) for place, step in enumerate(steps))
    steps = tuple(map(_with_fine_screen, steps))
    # A calibration measures its segments as the first to be searched: the hits of others would stop them sooner.
    steps = tuple(sorted(steps, key=lambda step: not step.gamma)) if rule else steps
    eps, metric = options.eps if options.delta else 0.0, settings.metric
    promise = Promise(eps, options.delta, "calibrated" if rule else "proven")
    plan = Plan(metric, settings.dim, options.k, steps, promise, stop_at_first=options.near)
    plan.notes = (*notes, *_substitutions(options, steps))
    # The recall of a calibrated answer counts on the other parts to give up no true neighbour.
    if not rule:
        plan.shrink = (1 + eps) ** -metric.power
        plan.stretch = 1 / (1 - eps) if metric.is_signed else 1.0
    if options.radius is not None:
        accepted = options.radius + options.near * eps * abs(options.radius)
        plan.radius = _rdist(options.radius, metric.power)
        plan.bound = math.nextafter(_rdist(accepted, metric.power), math.inf)
    return plan


def _rdist(distance: float, power: int) -> float:
    """The greatest rdist that is reported as at most `distance`."""
    if power == 1:
        return distance
    rdist = min(distance, 1e100) ** 2
    while distance < 1e100 and math.sqrt(above := math.nextafter(rdist, math.inf)) <= distance:
        rdist = above
    return rdist


def _square(segment: DenseSegment, radius: float | None) -> float:
    """The squared radius in the segment's space. That of an inner product depends on the query, and is not known."""
    metric = segment.space.metric
    if radius is None or metric.is_signed:
        return math.inf
    return max(_rdist(radius, metric.power), 0.0) * segment.space.scale**2 * (2 if metric.normalizes else 1)


def _step(part: DensePart, options: SearchOptions, rule: StoppingRule | None) -> Step:
    segment = part.data
    if not isinstance(segment, DenseSegment):
        return Step(part, EXACT.name)
    if rule and segment.name in rule.segments and METHODS[rule.method].structure in segment.structures:
        return Step(part, rule.method, 0.0 if segment.space.metric.is_binary else rule.spreads, rule.gamma)
    budget = options.delta * (PROVEN_SHARE if rule else 1) / options.k
    if budget < _LEAST_BUDGET or segment.is_outdated:
        budget = 0.0
    built = methods_of(segment)
    # On disk, what counts is how few rows are read, and only cells lead to the finer screen.
    if segment.on_disk and budget:
        built = [method for method in built if method is CELLS or method.name == options.method]
    demand = Demand(options.k, budget, _square(segment, options.radius))
    offers = {method: method.cost(part, segment, demand) for method in built}
    costs = {method: cost for method, cost in offers.items() if cost is not None}
    main = asked if (asked := METHODS.get(options.method)) in costs else min(costs, key=costs.__getitem__)
    shortcuts = (method.shortcut(main, part, segment, options, demand) for method in offers)
    return next(filter(None, shortcuts), None) or main.step(part, segment, budget)


def _with_fine_screen(step: Step) -> Step:
    """On disk, a point that passes the cells' screen meets a finer one, so the two split its budget."""
    if step.fallback:
        return replace(step, fallback=_with_fine_screen(step.fallback))
    if not (step.is_on_disk and step.method == CELLS.name and step.spreads and step.reach is None):
        return step
    spreads, fine_spreads = split_spreads(step.spreads, _FINE_SHARE)
    return replace(step, spreads=spreads, fine_spreads=fine_spreads)


def _filtered(step: Step, place: int, options: SearchOptions, rule: StoppingRule | None) -> Step:
    """The matches may be many and still lie far from the query. A walk then hands over to the proof."""
    if not (rule and step.gamma):
        return replace(step, place=place)
    proven = _step(step.part, options._replace(method="auto"), rule._replace(segments=()))
    # Only a walk notices that the near rows do not match. Cells would stop early all the same.
    if step.method == CELLS.name:
        return replace(proven, place=place)
    return replace(step, place=place, patience=_PATIENCE + _PATIENCE_PER_HIT * options.k, fallback=proven)


def _substitutions(options: SearchOptions, steps: Sequence[Step]) -> list[str]:
    asked = METHODS.get(options.method)
    if asked is not EXACT and any(step.part.is_outdated for step in steps):
        return ["Segments from an earlier release are searched without their codes until they are rebuilt."]
    if asked is None:
        return []
    others = [step for step in steps if step.method != asked.name and step.reach is None]
    notes = []
    if any(not isinstance(step.part.data, DenseSegment) for step in others):
        notes.append(f"The newest points have no {asked.name} yet, and were scanned exactly.")
    if any(isinstance(step.part.data, DenseSegment) for step in others):
        notes.append(f"The method {asked.name} needs {asked.needs}, so the next best ran.")
    return notes
