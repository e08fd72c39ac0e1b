"""A seeded history of writes with a plain model of each state, and a reader process that checks itself against it.

The writer counts its acknowledged steps in a mapped file. A read that began at step `low` and ended at step `high`
must give the answer of one state from `low` to `high + 1`. An earlier one is stale, and a mixture is torn.
"""

import json
import random
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

import annservice

NAMES, ALIAS, IDS = ("a", "b"), "live", 2500
ACKNOWLEDGED, STOP, READS = range(3)


class Stored(NamedTuple):
    """`points` maps each id to its vector's one value, its payload, and its value in the field `side`."""

    points: dict
    has_side: bool


class State(NamedTuple):
    collections: dict
    aliases: dict


def history(seed, steps):
    """Each step as (call, collection, arguments), and the states before, between and after them."""
    rng, states, calls = random.Random(seed), [State({}, {})], []
    while len(calls) < steps:
        (collections, aliases), name = states[-1], rng.choice(NAMES)
        call, arguments, after = _step(rng, len(calls), collections.get(name))
        if call == "set_alias":
            aliases = {ALIAS: name}
        elif call == "drop_collection" and name in aliases.values():
            continue
        calls.append((call, name, arguments))
        changed = {**collections, name: after}
        states.append(State({key: each for key, each in changed.items() if each}, aliases))
    return calls, states


def _step(rng, turn, stored):
    if stored is None:
        return "create_collection", (1,), Stored({}, False)
    points, has_side = dict(stored.points), stored.has_side
    weights = {
        "upsert": 12,
        "delete": 4,
        "set_payload": 5,
        "set_fields": 5 * has_side,
        "side": 3 - 2 * has_side,
    }
    weights |= {"optimize": 2, "reopen": 1, "drop_collection": 1, "set_alias": 1, "configure": 1}
    [call] = rng.choices(list(weights), list(weights.values()))
    ids = [_id(n) for n in rng.sample(range(IDS), rng.choice([1, 3, 40, 700]))]
    values = [float(rng.randrange(1 << 20)) for _ in ids]
    there, arguments = [id for id in ids if id in points], ()
    if call == "upsert":
        payloads = [{"turn": turn, "n": rng.randrange(4)} for _ in ids]
        points |= {
            id: (value, payload, None) for id, value, payload in zip(ids, values, payloads, strict=True)
        }
        arguments = ids, [[value] for value in values], payloads
    elif call == "delete":
        points, arguments = {id: points[id] for id in points.keys() - set(ids)}, (ids,)
    elif call == "set_payload":
        edit = {"n": rng.randrange(4), "m": turn % 3}
        points |= {id: (points[id][0], points[id][1] | edit, points[id][2]) for id in there}
        arguments = ids, edit
    elif call == "set_fields":
        sides = {id: value if value % 4 else None for id, value in zip(ids, values, strict=True)}
        points |= {id: (*points[id][:2], sides[id]) for id in there}
        arguments = ids, {"side": [side and [side] for side in sides.values()]}
    elif call == "side":
        call, has_side = "drop_field" if has_side else "add_field", not has_side
        points = {id: (*point[:2], None) for id, point in points.items()}
        arguments = ("side", {"type": "dense", "dim": 1}) if has_side else ("side",)
    return call, arguments, None if call == "drop_collection" else Stored(points, has_side)


def _id(number):
    return number if number % 5 else f"id-{number}"


def take_step(db, call, name, arguments):
    if call == "create_collection":
        db.create_collection(name, *arguments, seed=0)
    elif call == "drop_collection":
        db.drop_collection(name)
    elif call == "set_alias":
        db.set_alias(ALIAS, name)
    elif call == "configure":
        db.collection(name).configure(audit_share=0.5)
    else:
        getattr(db.collection(name), call)(*arguments)


def _as_modelled(point):
    side = (point.fields or {}).get("side")
    return point.vector[0], point.payload, side and side[0]


def _question(rng):
    """A kind of read, how to ask it of a collection, and how of the model."""
    key, wanted, at = rng.choice("nm"), rng.randrange(3), rng.randrange(1 << 20) + 0.25
    filter, ids = {key: wanted}, [_id(n) for n in rng.sample(range(IDS), 50)]

    def matching(stored):
        return {id: point for id, point in stored.points.items() if point[1].get(key) == wanted}

    def nearest(points, place):
        distances = sorted(abs(point[place] - at) for point in points.values() if point[place] is not None)
        return distances[:10]

    def search(collection, **options):
        hits = collection.search([at], delta=0, eps=0, with_vector=True, **options).hits
        return [hit.distance for hit in hits], {hit.id: _as_modelled(hit) for hit in hits}

    def found(answer, points, place=0):
        return answer[0] == nearest(points, place) and all(points.get(id) == p for id, p in answer[1].items())

    def exported(collection):
        return {
            id: (vector[0], payload)
            for batch in collection.export_batches()
            for id, vector, payload in zip(batch.ids, batch.vectors, batch.payloads, strict=True)
        }

    questions = {
        "search": (search, lambda answer, stored: found(answer, stored.points)),
        "filtered": (
            lambda c: search(c, filter=filter),
            lambda answer, stored: found(answer, matching(stored)),
        ),
        "side": (
            lambda c: search(c, filter=filter, field="side"),
            lambda answer, stored: stored.has_side and found(answer, matching(stored), 2),
        ),
        "count": (lambda c: c.count(filter), lambda answer, stored: answer == len(matching(stored))),
        "get": (
            lambda c: [point and _as_modelled(point) for point in c.get(ids)],
            lambda answer, stored: answer == [stored.points.get(id) for id in ids],
        ),
        "scroll": (
            lambda c: {point.id: _as_modelled(point) for point in c.scroll(filter, 1000).points},
            lambda answer, stored: answer == matching(stored),
        ),
        "export": (
            exported,
            lambda answer, stored: answer == {id: point[:2] for id, point in stored.points.items()},
        ),
    }
    kind = rng.choice(list(questions))
    return kind, *questions[kind]


def read_until_stopped(db, states, shared, seed):
    rng, seen, handles = random.Random(seed), Counter(), {}
    while not shared[STOP]:
        name, (kind, ask, agrees) = rng.choice([*NAMES, ALIAS]), _question(rng)
        low = shared[ACKNOWLEDGED]
        try:
            handles[name] = handles.get(name) or db.collection(name)
            answer = ask(handles[name])
        except (annservice.NotFound, annservice.InvalidInput) as error:
            answer = error
        names, high = db.collections(), shared[ACKNOWLEDGED]
        possible = states[low : high + 2]
        for each in NAMES:
            assert (each in names) in [each in state.collections for state in possible], (low, high, names)
        candidates = [state.collections.get(state.aliases.get(name, name)) for state in possible]
        if isinstance(answer, annservice.NotFound):
            is_right = None in candidates
        elif isinstance(answer, annservice.InvalidInput):
            is_right = kind == "side" and any(stored and not stored.has_side for stored in candidates)
        else:
            is_right = any(stored and agrees(answer, stored) for stored in candidates)
            seen[kind] += 1
        assert is_right, (kind, name, low, high, answer)
        seen["beside a write"] += int(high > low)
        shared[READS] += 1
    return seen


if __name__ == "__main__":
    folder, counters, seed, steps, threads = *sys.argv[1:3], *map(int, sys.argv[3:])
    shared, states = np.memmap(counters, np.int64, "r+"), history(seed, steps)[1]

    def read(thread):
        try:
            return read_until_stopped(db, states, shared, seed=100 * threads + thread)
        finally:
            shared[STOP] = 1

    with annservice.connect(folder, read_only=True) as db, ThreadPoolExecutor(threads) as pool:
        print("ready", flush=True)
        print(json.dumps(sum(pool.map(read, range(threads)), Counter())))
