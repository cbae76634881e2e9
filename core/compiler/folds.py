"""Finds the loops in a graph.

Python's loop over a list leaves a chain such as f(item 0) + f(item 1). That becomes one `fold` of f over the list, so
the generated code serves a list of any length.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

from .graph import EACH, Node, UntraceableError, fold, make, ordered, rebuilt, variable

_ASSOCIATIVE = ("add", "mul", "min", "max", "and", "or")


def roll_up(outputs: Sequence[Node], lengths: Mapping[str, int]) -> list[Node]:
    """`outputs` with each reduction over a whole list as a fold. `lengths` are those of the traced lists."""
    new: dict[Node, Node] = {}
    for node in ordered(outputs):
        result = rebuilt(node, [new[arg] for arg in node.args])
        if result.op in _ASSOCIATIVE and len(result.elements) > 1 and _covers_a_list(result, lengths):
            result = _fold_chain(result, lengths)
        new[node] = result
    return [new[node] for node in outputs]


def closed(node: Node, lengths: Mapping[str, int]) -> Node:
    """A result of `roll_up` that must not depend on any one item, unless that is its list's only one."""
    if len(node.elements) == 1 and lengths[name := next(iter(node.elements))[0]] == 1:
        return fold("add", name, for_each(node))
    if node.elements:
        names = " and ".join(sorted({name for name, _ in node.elements}))
        raise UntraceableError(f"reads its {names} by position or in pairs, not as a sum, product, min or max of all")
    return node


def for_each(node: Node) -> Node:
    """An expression of one item, as one of the item `EACH`."""
    return renamed(node, lambda name, collection: variable(name, (collection, EACH)))


def renamed(node: Node, rename: Callable[[str, str], Node]) -> Node:
    """An expression of one item, with `rename(name, list's name)` for each input of that item."""
    new: dict[Node, Node] = {}
    for part in ordered([node], skip=lambda part: not part.elements):
        if part.op == "input":
            new[part] = rename(part.data[0], part.data[1][0])
        else:
            new[part] = rebuilt(part, [new.get(arg, arg) for arg in part.args])
    return new.get(node, node)


def alike(a: Node, b: Node) -> bool:
    """Whether two expressions are the same but for the items that they read."""
    pending, seen = [(a, b)], set()
    while pending:
        a, b = pair = pending.pop()
        if a is b or pair in seen:
            continue
        seen.add(pair)
        if not _same_step(a, b):
            return False
        pending += zip(a.args, b.args, strict=True)
    return True


def _same_step(a: Node, b: Node) -> bool:
    if a.op == b.op == "input":
        return bool(a.data[0] == b.data[0])
    return a.op == b.op and (a.data == b.data or (a.op == "parameter" and math.isnan(a.data) and math.isnan(b.data)))


def _covers_a_list(node: Node, lengths: Mapping[str, int]) -> bool:
    return any(length and {(name, 0), (name, length - 1)} <= node.elements for name, length in lengths.items())


def _fold_chain(node: Node, lengths: Mapping[str, int]) -> Node:
    op, terms, pending = node.op, [], [node]
    while pending:
        if (part := pending.pop()).op == op and len(part.elements) > 1:
            pending += reversed(part.args)
        else:
            terms.append(part)
    combine = functools.partial(functools.reduce, functools.partial(make, op))
    for name in sorted({name for name, _ in node.elements}):
        while True:
            groups = [[term for term in terms if term.elements == {(name, i)}] for i in range(lengths[name])]
            first = groups[0]
            if len(groups) > 1 and first and all(len(g) == len(first) and all(map(alike, first, g)) for g in groups):
                taken = {term for group in groups for term in group}
                rest = [term for term in terms if term not in taken]
                return _fold_chain(combine([*rest, fold(op, name, for_each(combine(first)))]), lengths)
            if not first or first[0].op != op:
                break
            # The first item's term also holds what the chain started from.
            at = next(i for i, term in enumerate(terms) if term is first[0])
            terms[at : at + 1] = first[0].args
    return node
