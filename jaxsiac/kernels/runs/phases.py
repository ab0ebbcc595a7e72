"""The order of a run's work. Each block is some phases, between which the lanes exchange values.

A phase first computes single numbers, and then rows, each lane by itself. So a CPU can loop over its vectors, and the
code is as long for any number of elements; and the threads of a GPU need to meet only between phases.
"""

import collections
import dataclasses
from collections.abc import Iterator, Sequence

from .blocks import Block, Run, Variable, Write
from .lanes import EXCHANGES

# These lie in memory or in the code, and need no work.
_AT_HAND = ("constant", "table", "read")


@dataclasses.dataclass(eq=False)
class Section:
    """Some "singles", some "rows" or an "exchange". In a block's last of the first two kinds it changes its memory.

    It computes what it `gives` to other sections from what it `reads`.
    """

    kind: str
    is_last: bool = False
    gives: list[int] = dataclasses.field(default_factory=list)
    reads: dict[int, None] = dataclasses.field(default_factory=dict)
    # No later section reads these.
    frees: list[int] = dataclasses.field(default_factory=list)


class Schedule:
    """The `sections` of each of a run's `blocks`, which have lost the writes that nothing reads."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.nodes = run.program.nodes
        read = _variables_read(run)
        self.blocks = [dataclasses.replace(x, writes=[w for w in x.writes if w.variable in read]) for x in run.blocks]
        ends = [x for block in self.blocks for x, _ in _ends(block)]
        self.needed, self.wanted = run.program.live(ends)
        self._sources = self._find_sources(ends)
        # Each node's block, and the first phase of it that has all the node's sources.
        self._block: dict[int, int] = {}
        self._first: dict[int, int] = {}
        for x, sources in self._sources.items():
            pinned = self.nodes[x].data[1] if self.nodes[x].operation in ("read", "load") else 0
            self._block[x] = max([pinned, *map(self._block.__getitem__, sources)])
            self._first[x] = self._earliest(x, self._first)
        # What a loop keeps of each pass is computed straight into its variable.
        self.kept: dict[int, Write] = {}
        for block in self.blocks:
            block.writes = [write for write in block.writes if not self._keeps(write)]
        members = collections.defaultdict(list)
        for x in self._sources:
            if self.nodes[x].operation not in _AT_HAND:
                members[self._block[x]].append(x)
        self._section: dict[int, Section] = {}
        self.sections = [self._sections(block, members[number]) for number, block in enumerate(self.blocks)]
        self._connect()

    def _find_sources(self, ends: list[int]) -> dict[int, Sequence[int]]:
        """What each node needs, in an order that works. A loop or a guard counts as one node with all within it."""
        program = self.run.program
        sources: dict[int, Sequence[int]] = {}
        stack = list(ends)
        while stack:
            x = stack.pop()
            if x in sources:
                continue
            operation, arguments, _, data = self.nodes[x]
            sources[x] = arguments
            if operation in ("loop", "guard"):

                def is_inside(y: int, first: int | None = getattr(data, "first", None)) -> bool:
                    if first is None:
                        return y in program.in_loop
                    return y >= first and self.run.is_row(y) and self.nodes[y].operation != "table"

                outputs = [data.outputs[rank] for rank in self.wanted[x][0]]
                sources[x] = [*arguments, *program.read_from_outside(outputs, is_inside, self.needed, self.wanted)]
            stack += sources[x]
        return dict(sorted(sources.items()))

    def _keeps(self, write: Write) -> bool:
        """Whether the write's variable can be the home of its value, which it then becomes."""
        _, index, x = write
        is_computed = self.nodes[x].operation not in (*_AT_HAND, *EXCHANGES) and x not in self.kept
        if not (is_computed and self.nodes[index].operation == "read" and self._block[x] >= self._block[index]):
            return False
        self.kept[x] = write
        return True

    def _local_sources(self, x: int) -> Iterator[int]:
        return (y for y in self._sources[x] if self._block[y] == self._block[x])

    def _earliest(self, x: int, phases: dict[int, int]) -> int:
        """An exchange ends the phase of its row, and so counts as the start of the next."""
        return max((phases.get(y, 0) for y in self._local_sources(x)), default=0) + self._is_exchange(x)

    def _is_exchange(self, x: int) -> bool:
        return self.nodes[x].operation in EXCHANGES

    def _computes_a_row(self, x: int) -> bool:
        return self.run.is_row(x) and not self._is_exchange(x) and self.nodes[x].operation not in _AT_HAND

    def _sections(self, block: Block, members: list[int]) -> list[Section]:
        own = set(members)
        for_rows = {*filter(self._computes_a_row, members), *(x for x, is_row in _ends(block) if is_row and x in own)}
        last = max(map(self._first.__getitem__, for_rows), default=0)
        phases = self._phases({x: last if x in for_rows else last + 1 for x in members})
        sections = [Section(kind) for _ in range(last + 1) for kind in ("singles", "rows", "exchange")]
        sections.append(Section("singles", is_last=True))
        sections[-3].is_last = True
        for x in members:
            self._section[x] = sections[3 * phases[x] + (-1 if self._is_exchange(x) else self._computes_a_row(x))]
        return sections

    def _phases(self, deadlines: dict[int, int]) -> dict[int, int]:
        """A row is computed as late as it can be, unless that keeps one of its sources in memory for it alone."""
        members = list(deadlines)
        latest = dict(deadlines)
        readers: dict[int, int] = collections.Counter()
        for x in reversed(members):
            for y in set(self._local_sources(x)) & latest.keys():
                latest[y] = min(latest[y], latest[x] - self._is_exchange(x))
                readers[y] += 1
        phases: dict[int, int] = {}
        for x in members:
            phases[x] = self._earliest(x, phases)
            if self._computes_a_row(x) and self.nodes[x].operation != "result":
                fresh = (y for y in self._local_sources(x) if self._computes_a_row(y) and phases[y] == phases[x])
                phases[x] = phases[x] if any(readers[y] == 1 for y in fresh) else latest[x]
        return phases

    def _connect(self) -> None:
        """Find what each section reads, gives and frees."""
        for x, section in self._section.items():
            section.reads.update((y, None) for y in self._sources[x] if self._section.get(y) is not section)
        for block, sections in zip(self.blocks, self.sections, strict=True):
            for x, is_row in _ends(block):
                section = sections[-3 if is_row else -1]
                if self._section.get(x) is not section:
                    section.reads[x] = None
        last_reader: dict[int, tuple[int, Section]] = {}
        for number, sections in enumerate(self.sections):
            for section in sections:
                for x in filter(self._section.__contains__, section.reads):
                    # On a CPU an exchange's result may be no more than a name for a part of its row.
                    held = [x, *self.nodes[x].arguments] if self._is_exchange(x) else [x]
                    last_reader.update(dict.fromkeys(held, (number, section)))
        for x in sorted(last_reader.keys() | self.kept.keys()):
            self._section[x].gives.append(x)
        for x, (number, section) in sorted(last_reader.items()):
            # A later block may be the body of a loop, and read it again.
            if number == self._block[x]:
                section.frees.append(x)


def _ends(block: Block) -> Iterator[tuple[int, bool]]:
    """The nodes that a block needs to change memory and to branch, and whether each is needed in all lanes."""
    for write in block.writes:
        yield from ((x, write.variable.is_row) for x in (write.copy, write.value))
    for store in block.stores:
        yield from ((x, store.access.length is not None) for x in (store.offset, store.value))
    if block.branch is not None:
        yield block.branch.flag, False


def _variables_read(run: Run) -> set[Variable]:
    """Those that a result or a branch may depend on."""
    nodes = run.program.nodes
    written: dict[Variable, list[int]] = collections.defaultdict(list)
    for block in run.blocks:
        for write in block.writes:
            written[write.variable] += [write.copy, write.value]
    stack = [x for block in run.blocks for x, _ in _ends(dataclasses.replace(block, writes=[]))]
    seen = set()
    variables = set()
    while stack:
        x = stack.pop()
        if x in seen:
            continue
        seen.add(x)
        operation, arguments, _, data = nodes[x]
        stack += arguments
        if operation == "read":
            variables.add(data[0])
            stack += written.pop(data[0], ())
        elif operation == "result":
            stack.append(nodes[arguments[0]].data.outputs[data[0]])
        elif operation == "argument":
            stack += data[1]
    return variables
