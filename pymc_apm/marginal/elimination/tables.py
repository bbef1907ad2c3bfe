"""From terms to the `records`, and to programs for the machine."""

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ZERO, apply, rewrite, spelt_out, take
from pymc_apm.expression.assembler import Assembler, slot
from pymc_apm.expression.calculus import reading_inputs
from pymc_apm.expression.interpreter import CHUNK
from pymc_apm.expression.nodes import (
    Node,
    joined,
    latent_parts,
    latents_in,
    leaf,
    nodes_with,
    rows_of,
)
from pymc_apm.marginal.elimination.records import ARGUMENT, FAMILY, Cliques, Tables
from pymc_apm.marginal.equal_rows import by_groups, equal_groups, over_rows
from pymc_apm.model import ordering
from pymc_apm.model.terms import Term, naming

_MOST_PARTS = 100
#: Starting a program costs about as much as running it on this many rows.
_FEW_ROWS = 16


class Group:
    """Terms that read the same latent values, added up."""

    def __init__(self, name: str, count: int, leaves: tuple[Node, ...]) -> None:
        self.name, self.count, self.leaves, self.node = name, count, leaves, ZERO
        self.ids = np.column_stack([rows_of(value.data, count) for value in leaves])


def _by_members(term: Term) -> list[Term]:
    """Split the rows by which parts of a sum they have members in.

    Spelt out together, each would read the latent values of all parts.
    """
    sums = (n for n in latent_parts(term.node) if n.op == "sum" and n.size == term.count > 1)
    columns = [np.bincount(rows, minlength=term.count) > 0 for n in sums for rows in n.data]
    return by_groups(term, columns, _MOST_PARTS)


def grouped(terms: list[Term]) -> list[Group]:
    """Return the groups of terms that read latent values.

    Log factorials are slow, and their tables seldom change, so those stand apart.
    """
    groups: dict[tuple[int, tuple[Node, ...], bool], Group] = {}
    done: dict[Node, Node] = {}
    for term in (part for whole in terms for part in _by_members(whole)):
        with naming(term.name):
            node = spelt_out(term.value, 0, done)
        leaves = tuple(sorted(nodes_with("latent", node), key=lambda n: n.key))
        if not leaves:  # they have cancelled, but still give each row its block
            (rows, ids), homes = latents_in(term.node, term.count), np.zeros(term.count, int)
            homes[rows] = ids
            leaves = (leaf("latent", homes),)
        is_apart = bool(nodes_with("gammaln", node)) and not reading_inputs([node])
        key = term.count, leaves, is_apart
        group = groups.setdefault(key, Group(term.name, term.count, leaves))
        group.node = apply("add", group.node, node)
    return list(groups.values())


def _distinct(group: Group, kinds: Array) -> tuple[Array, Array]:
    """Return the rows that need a table, and each row's among those.

    The transitions of a homogeneous chain all share one.
    """
    nodes, rows = over_rows(group.node), np.arange(group.count)
    if any(node.op == "sum" for node in nodes):
        return rows, rows
    columns = [node.data for node in nodes if node.op in ("const", "input")]
    firsts, groups, _ = equal_groups([*kinds[group.ids].T, *columns])
    return (firsts, groups) if 2 * firsts.size < rows.size else (rows, rows)


def laid_out(
    groups: list[Group],
    counts: Array,
    kinds: Array,
    pattern: ordering.Pattern,
    blocks: Array,
    assembler: Assembler,
    constants: int,
) -> tuple[Tables, Cliques, list[tuple[Node, int]]]:
    """Return the records, and each family's node with its number of rows.

    The values have ``counts`` states, and those of equal ``kinds`` always have the same states.
    """
    widths, nodes, held = np.diff(pattern.starts), [], 0
    arguments: list[tuple[int, ...]] = []
    latents: list[Array] = []
    families, homes, factors, table = [], [], [], 0

    def add_factors(places: Array, rows: Array, ids: Array, strides: Array) -> None:
        """Give each factor to the clique of its first value; ``rows`` numbers the factors."""
        home = np.full(places.size, counts.size)
        np.minimum.at(home, rows, ids)
        found = np.zeros((places.size, 1 + widths.max()), np.int64)
        found[:, 0] = places
        members = pattern.find(home[rows], ids) - pattern.starts[home[rows]]
        np.add.at(found, (rows, 1 + members), strides)
        homes.append(home)
        factors.append(found)

    for group in groups:
        rows, homes_of_rows = _distinct(group, kinds)
        count, radices = rows.size, counts[group.ids].max(axis=0)
        batch = CHUNK // count if count < _FEW_ROWS and radices.prod() > CHUNK else 1
        length = count * batch
        addresses, output = [assembler.reserve(length) for _ in radices], assembler.reserve(length)
        slots = {value: slot(at, 1) for value, at in zip(group.leaves, addresses, strict=True)}
        node = take(rewrite(group.node, slots.get), np.repeat(rows, batch))
        nodes.append((node, length))
        program = assembler.program([(output, node)], length)
        first, last, width = len(arguments), len(arguments) + radices.size, radices.prod()
        is_fixed = node not in reading_inputs([node])
        families.append((program, count, first, last, output, table, width, is_fixed, batch))
        for address, ids, radix in zip(addresses, group.ids[rows].T, radices, strict=True):
            arguments.append((address, sum(map(len, latents)), radix, held))
            held += radix * (count + 1)
            latents.append(ids)
        strides = np.cumprod(radices) // radices
        owners = np.repeat(np.arange(group.count), radices.size)
        places = table + homes_of_rows * width
        add_factors(places, owners, group.ids.ravel(), np.tile(strides, group.count))
        table += count * width

    cells = np.multiply.reduceat(counts[pattern.rows], pattern.starts[:-1])
    messages = table + np.r_[0, np.cumsum(cells // counts)]
    strides = np.ones(pattern.rows.size, np.int64)
    for member in range(2, widths.max()):
        at = pattern.starts[:-1][widths > member] + member
        strides[at] = strides[at - 1] * counts[pattern.rows[at - 1]]
    others, senders = pattern.rows != pattern.columns, np.flatnonzero(widths > 1)
    owners = np.searchsorted(senders, pattern.columns[others])
    add_factors(messages[senders], owners, pattern.rows[others], strides[others])

    found = np.concatenate(factors)
    ranks = 2 * np.concatenate(homes) + found[:, 2:].any(axis=1)
    bounds = np.searchsorted(np.sort(ranks), np.arange(2 * counts.size + 1))
    tables = Tables(
        np.array(families, FAMILY),
        np.array(arguments, ARGUMENT),
        joined(latents).astype(np.uint64),
        np.full(held, np.nan),
        np.zeros(messages[-1]),
        int(constants),
    )
    cliques = Cliques(
        pattern.starts,
        pattern.rows,
        bounds[::2].copy(),
        bounds[1::2].copy(),
        found[np.argsort(ranks, kind="stable")],
        messages,
        np.r_[0, np.cumsum(cells)],
        np.zeros(cells.sum()),
        np.zeros(messages[-1]),
        np.zeros(widths.max(), np.int64),
        blocks.astype(np.int64),
    )
    return tables, cliques, nodes
