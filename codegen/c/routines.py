"""Prints a program's routines as C functions, with a loop for each index."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator

from ...dsl.ir.expr import TIME, Call, Index, Reduce, Ref, Sub, ref, walk
from ..program.nests import Loop, lifetimes, nest, sparse_factor, sums_rows
from ..program.program import Program, Slot
from ..program.statements import Statement
from .expressions import ExprPrinter, Identifiers, counter, subscript

_PARAMETERS = "real t, reals y, reals p, reals w, const int64_t *index, reals out"
_ARGUMENTS = ("t", "y", "p", "w", "index", "out")
_STACK_CELLS = 256  # a temporary array up to this size lives on the stack
_INLINED_STATEMENTS = 40  # a small model's rates are inlined into the stepper, up to this many statements
_INLINED_STATES = 32
_LANE_BY_LANE = {"log", "log10", "sin", "cos", "tan", "tanh"}  # each is a call of the C library for each lane
_THREADED_TRIPS = 16  # a shorter loop is not worth sharing among threads
_TILE = 10  # how many vector sums fit in registers beside their operands


def _block(head: str, body: Iterable[str]) -> list[str]:
    return [f"{head} {{".lstrip(), *(f"  {line}" for line in body), "}"]


def _for(variable: str, stop: str | int, body: Iterable[str], start: str | int = 0) -> list[str]:
    return _block(f"for (ptrdiff_t {variable} = {start}; {variable} < {stop}; {variable}++)", body)


class RoutinePrinter:
    """Prints one routine at a time, and gathers the constants and the work space that they all need.

    Text that is `strict` compiles without warnings. No identifier will be one of those `reserved`.
    """

    def __init__(
        self,
        program: Program,
        lanes: int = 1,
        *,
        threaded: bool = False,
        strict: bool = False,
        reserved: Collection[str] = (),
    ) -> None:
        self.program = program
        self.threaded = threaded
        self.lanes = lanes
        self.strict = strict
        self.identifiers = Identifiers(reserved)
        self.exprs = ExprPrinter(self._place, program.unbounded, lanes)
        self.constants: dict[str, int] = {}  # the sizes and offsets that the text names
        self.work_size = program.sizes["w"]
        self._parallel = False
        self._scratch: dict[str, Slot] = {}  # the routine's temporaries that live in w
        self._locals: dict[str, tuple[str, ...]] = {}  # those on the stack, and the dimensions of each
        self._used: set[str] = set()  # the arguments that the routine uses

    def _size(self, dim: str) -> str:
        name = self.identifiers("n", dim)
        self.constants[name] = len(self.program.model.dims[dim])
        return name

    def _cells(self, dims: Iterable[str]) -> int:
        return math.prod(len(self.program.model.dims[dim]) for dim in dims)

    def _flat(self, subs: tuple[Sub, ...], dims: tuple[str, ...]) -> str:
        """Return the row-major position of the last subscripts in an array of these dimensions."""
        text = ""
        for axis, (sub, dim) in enumerate(zip(subs[len(subs) - len(dims) :], dims, strict=True)):
            outer = f"({text})" if axis > 1 else text
            text = (f"{outer} * {self._size(dim)} + " if axis else "") + subscript(sub, self._size(dim))
        return text

    def _place(self, use: Ref) -> str:
        """Return the variable or the array element that holds a reference's value."""
        if use is TIME:
            self._used.add("t")
            return "t"
        if use.name in self.program.sparse:
            self._used |= {"p", "index"}
            return f"p[index[{3 * self.program.sparse.index(use.name) + 2}] + entry]"
        if use.name in self._locals:
            kept = self._locals[use.name]
            return self.identifiers("v", use.name) + (f"[{self._flat(use.subs, kept)}]" if kept else "")
        array, offset, dims = self._scratch.get(use.name) or self.program.slots[use.name]
        start = self.identifiers(array, f"{use.name}#{offset}" if use.name in self._scratch else use.name)
        self.constants[start] = offset
        self._used.add(array)
        return f"{array}[{start} + {self._flat(use.subs, dims)}]" if dims else f"{array}[{start}]"

    def _is_parallel(self, item: Loop | Statement) -> bool:
        return (
            self._parallel and isinstance(item, Loop) and self._cells([item.counter.dim]) >= _THREADED_TRIPS
        )

    def routine(self, name: str) -> str:
        """Return the routine's function, after those of any loops that threads share."""
        statements = self.program.routines[name]
        self._parallel = self.threaded and name in ("rhs", "observe")
        self._used = set()
        items = nest(statements)
        declared = self._allocate(items)
        body: list[str] = []
        shared_loops: list[str] = []
        for at, item in enumerate(items):
            if self._is_parallel(item) and isinstance(item, Loop):
                shared_loops += self._shared_loop(f"{name}_{at}", item, declared.pop(at, []))
                body.append(f"parallel_for({name}_{at}_range, &call, {self._size(item.counter.dim)});")
            else:
                body += self._lines([item])
        head = [line for lines in declared.values() for line in lines]
        if shared_loops:
            head.append(f"Call call = {{{', '.join(_ARGUMENTS)}}};")
        unused = [f"(void){argument};" for argument in _ARGUMENTS if argument not in self._used]
        if unused and self.strict:
            head.append(" ".join(unused))
        inline = "inline " if name in ("rhs", "triggers") and self._is_cheap(statements) else ""
        return "\n".join(shared_loops + _block(f"static {inline}void {name}({_PARAMETERS})", head + body))

    def _is_cheap(self, statements: list[Statement]) -> bool:
        """Return whether a call would cost much beside these statements, so that inlining them pays."""
        calls = {node.function for node in walk(*(s.expr for s in statements)) if isinstance(node, Call)}
        if self.lanes > 1 and calls & _LANE_BY_LANE:
            return False
        return len(statements) <= _INLINED_STATEMENTS and self.program.sizes["y"] <= _INLINED_STATES

    def _shared_loop(self, name: str, loop: Loop, declared: list[str]) -> list[str]:
        """Return a loop's body as a function, so that each thread has its own temporaries, and its caller."""
        trip = _block(
            f"static void {name}(ptrdiff_t i0, {_PARAMETERS})", [*declared, *self._lines(loop.body)]
        )
        passed = ", ".join(f"call->{argument}" for argument in _ARGUMENTS)
        trips = _block(
            f"static void {name}_range(void *context, ptrdiff_t first, ptrdiff_t last)",
            ["Call *call = context;", *_for("i0", "last", [f"{name}(i0, {passed});"], "first")],
        )
        return [*trip, "", *trips, ""]

    def _allocate(self, items: list[Loop | Statement]) -> dict[int, list[str]]:
        """Put each temporary on the stack or in w. Return the declarations, by their outermost loop."""
        self._scratch = {}
        self._locals = {}
        declared: dict[int, list[str]] = {}
        end = self.program.sizes["w"]
        is_shared = any(map(self._is_parallel, items))
        for name, (statement, loops) in lifetimes(items).items():
            if name in self.program.slots:
                continue
            dims = tuple(index.dim for index in statement.indices)
            kept = dims[len(loops) :]
            cells = self._cells(kept)
            if cells > _STACK_CELLS or (is_shared and not loops):
                self._scratch[name] = Slot("w", end, dims)
                end += self._cells(dims)
            else:
                self._locals[name] = kept
                declaration = f"real {self.identifiers('v', name)}{f'[{cells}]' if kept else ''};"
                declared.setdefault(loops[0] if loops else -1, []).append(declaration)
        self.work_size = max(self.work_size, end)
        return declared

    def _lines(self, items: Iterable[Loop | Statement]) -> Iterator[str]:
        """Yield the lines of some loops and statements."""
        for item in items:
            if isinstance(item, Loop):
                yield from _for(counter(item.counter), self._size(item.counter.dim), self._lines(item.body))
            elif isinstance(item.expr, Reduce):
                yield from self._reduction(item, item.expr)
            else:
                yield f"{self._place(ref(item.name, item.indices))} = {self.exprs.real(item.expr)};"

    def _reduction(self, statement: Statement, node: Reduce) -> list[str]:
        """Return the lines of a sum, a product, a spectral radius or a pick from a list."""
        target = self._place(ref(statement.name, statement.indices))
        size = self._size(node.bound[0].dim)
        if node.op == "radius":
            assert isinstance(node.body, Ref)
            corner = Ref(node.body.name, (*node.body.subs[:-2], Sub(None), Sub(None)))
            return [f"{target} = spectral_radius(&{self._place(corner)}, {size});"]
        body = self.exprs.real(node.body)
        if node.key is not None:
            return self._pick(target, body, self.exprs.real(node.key), size)
        start, operator = ("0.0", "+") if node.op == "sum" else ("1.0", "*")
        clear = [f"{target} = {self.exprs.spread(start)};"]
        update = [f"{target} {operator}= {body};"]
        table = sparse_factor(node, self.program.sparse)
        if sums_rows(statement):
            row = statement.indices[-1]
            if self.lanes > 1 and not table:
                return self._tiled_sum(row, target, body, size)
            clear = _for(counter(row), self._size(row.dim), clear)
            update = _for(counter(row), self._size(row.dim), update)
        if not table:
            return clear + _for("j", size, update)
        header = 3 * self.program.sparse.index(table.name)
        rows = self._size(self.program.model.dims_of(table.name)[0])
        first = f"index[{header}] + {subscript(table.subs[0], rows)}"
        column = [f"const ptrdiff_t j = index[index[{header + 1}] + entry];", *["(void)j;"] * self.strict]
        return clear + _for("entry", f"index[{first} + 1]", column + update, f"index[{first}]")

    def _tiled_sum(self, row: Index, target: str, body: str, size: str) -> list[str]:
        """Return a row of vector sums done a few at a time, as the whole row would not fit in registers."""
        tiles = math.ceil(self._cells([row.dim]) / _TILE)
        width = math.ceil(self._cells([row.dim]) / tiles)
        locate = f"const ptrdiff_t {counter(row)} = within(tile * {width} + place, {self._size(row.dim)});"
        tile = [
            f"real sums[{width}];",
            *_for("place", width, ["sums[place] = splat(-0.0);"]),
            *_for("j", size, _for("place", width, [locate, f"sums[place] += {body};"])),
            *_for("place", width, [locate, f"{target} = sums[place];"]),
        ]
        return _for("tile", tiles, tile)

    def _pick(self, target: str, body: str, key: str, size: str) -> list[str]:
        """Return lines that take the last item of a list whose key holds.

        They bisect to the last position that every lane has reached, and walk on for those that are further.
        """
        bisection = _block(
            "while (high - low > 1)",
            ["j = (low + high) / 2;", f"if (all_of({key})) low = j;", "else high = j;"],
        )
        walk = _block(
            f"for (j++; j < {size} && any_of({key}); j++)", [f"{target} = fn_if({key}, {body}, {target});"]
        )
        taken = ["j = low;", f"{target} = {body};"]
        return _block("", [f"ptrdiff_t low = 0, high = {size}, j;", *bisection, *taken, *walk])
