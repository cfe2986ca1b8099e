"""Block matrices of expressions. The public ones, in `language/blocks.py`, take systems too."""

import itertools
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from bmilang.errors import ModelError
from bmilang.language.data import shape_text
from bmilang.language.expressions.algebra import as_expression, concatenated, placed
from bmilang.language.expressions.complex import Complex, is_complex, on_each_part, part
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.nodes import Transpose

Grid = list[list[Expression | None]]


def on_diagonal(*blocks: Any) -> list[list[Any]]:
    listed = blocks[0] if len(blocks) == 1 and isinstance(blocks[0], list | tuple) else blocks
    return [[M if i == j else None for j in range(len(listed))] for i, M in enumerate(listed)]


def bmat(rows: Sequence[Sequence[Any]]) -> Expression:
    """0 and None are zero blocks, "*" mirrors, and a vector is a column or a row, as fits."""
    if is_complex(rows):
        return Complex(_assembled(part(rows, False), 1), _assembled(part(rows, True), -1))
    return _assembled(rows, 1)


def _assembled(rows: Sequence[Sequence[Any]], mirror_sign: int) -> Expression:
    grid = _read_grid(rows)
    _orient_vectors(grid)
    _mirror(rows, grid, mirror_sign)
    heights, widths = _sizes(grid, 0), _sizes([list(c) for c in zip(*grid, strict=True)], 1)
    if len(heights) == len(widths):
        # In a square grid, a row of zeros takes its height from the matching column.
        pairs = list(zip(heights, widths, strict=True))
        heights = [w if h is None else h for h, w in pairs]
        widths = [h if w is None else w for h, w in pairs]
    sizes = ([1 if n is None else n for n in side] for side in (heights, widths))
    return placed(grid, *sizes)


@on_each_part()
def hstack(blocks: Iterable[Any]) -> Expression:
    """Scalars and vectors join into one vector."""
    parts = [as_expression(block) for block in blocks]
    if parts and all(part.ndim < 2 for part in parts):
        return concatenated(parts)
    return bmat([parts])


@on_each_part()
def vstack(blocks: Iterable[Any]) -> Expression:
    """A vector is a row."""
    parts = [as_expression(block) for block in blocks]
    return bmat([[Transpose(part) if part.ndim == 1 else part] for part in parts])


@on_each_part(None)
def block_diag(*blocks: Any) -> Expression:
    grid = on_diagonal(*blocks)
    return bmat([[None if M is None else as_expression(M) for M in row] for row in grid])


def _read_grid(rows: Any) -> Grid:
    nested = isinstance(rows, list | tuple) and all(isinstance(r, list | tuple) for r in rows)
    if not nested or not rows or not rows[0]:
        raise ModelError(
            "bmat needs a list of rows, each a list of blocks: bmat([[A, B], [C, D]])."
        )
    for i, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise ModelError(
                f"Row {i} of bmat has {len(row)} blocks, but row 0 has {len(rows[0])}. "
                'Write 0 for a zero block and "*" for a mirrored one.'
            )
    return [[_read_block(block, i, j) for j, block in enumerate(row)] for i, row in enumerate(rows)]


def _is_star(block: Any) -> bool:
    return isinstance(block, str) and block == "*"


def _read_block(block: Any, i: int, j: int) -> Expression | None:
    if block is None or _is_star(block) or (isinstance(block, numbers.Number) and block == 0):
        return None
    return as_expression(block, f"Block [{i}][{j}] of bmat")


def _orient_vectors(grid: Grid) -> None:
    """A vector is a column, unless its neighbours show that it must be a row."""
    for i, row in enumerate(grid):
        for j, block in enumerate(row):
            if block is None or block.ndim != 1:
                continue
            beside = [b._dims[0] for b in row if b is not None and b.ndim != 1]
            above = [r[j]._dims[1] for r in grid if r[j] is not None and r[j].ndim != 1]  # type: ignore[union-attr]
            if block.size > 1 and (1 in beside or block.size in above):
                grid[i][j] = Transpose(block)


def _mirror(rows: Sequence[Sequence[Any]], grid: Grid, sign: int) -> None:
    for i, j in itertools.product(range(len(grid)), range(len(grid[0]))):
        if not _is_star(rows[i][j]):
            continue
        if len(grid) != len(grid[0]) or _is_star(rows[j][i]):
            raise ModelError(
                f'Block [{i}][{j}] of bmat is "*", but there is no block [{j}][{i}] to mirror. '
                "Write out the diagonal and one side of it, in a square grid."
            )
        twin = grid[j][i]
        twin = twin if twin is None or sign > 0 else -twin
        grid[i][j] = twin if twin is None or not twin.shape else Transpose(twin)


def _sizes(lines: Grid, axis: int) -> list[int | None]:
    sizes: list[int | None] = []
    for line, blocks in enumerate(lines):
        present = [(k, block) for k, block in enumerate(blocks) if block is not None]
        for k, block in present[1:]:
            first_k, first = present[0]
            if block._dims[axis] != first._dims[axis]:
                raise _mismatch(axis, line, (first_k, first), (k, block))
        sizes.append(present[0][1]._dims[axis] if present else None)
    return sizes


def _mismatch(axis: int, line: int, *culprits: tuple[int, Expression]) -> ModelError:
    first, second = (
        f"block [{k if axis else line}][{line if axis else k}] ({block!s:.50}) is "
        f"{shape_text(block._dims)}"
        for k, block in culprits
    )
    scalar = any(not block.shape for _, block in culprits)
    fix = "A scalar is 1×1: write t * bl.eye(n)." if scalar else "Check the transposes."
    rule = "columns in a block column" if axis else "rows in a block row"
    return ModelError(f"In bmat, {second}, but {first}; the {rule} must agree. {fix}")
