"""A sum of short dot products in vector registers, for Numba kernels.

Numba vectorises only long loops, so this one is written in LLVM's portable vector type. The
functions here run when a kernel is compiled, and emit the code for

    total = zeros(LANES)
    for term in range(terms):
        dot = zeros(LANES)
        for chunk in range(row length / LANES):        # unrolled, for short rows
            dot += left[rows[n, term, 0]][chunk] * right[rows[n, term, 1]][chunk]
        total += weights[n, term] * dot
    return sum(total)
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

#: Numbers in a chunk. The rows' length must be a multiple of this.
LANES = 8
#: Rows of up to this many chunks get a loop of their own; a loop over them is three times slower.
_UNROLLED = 9
#: The alignment, in bytes, that loads may assume: that of the smallest element type.
_ALIGNMENT = 4
#: These let a multiplication and an addition become one instruction.
_FUSED = ("contract", "nsz")

_INDEX = cgutils.intp_t
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZERO = ir.Constant(_VECTOR, None)


class _Emitter:
    """Emits the pieces of one call of `sum_of_dots`. Its attributes are LLVM values."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._builder = builder
        *arrays, self._n = arguments
        self._left, self._right, self._rows, self._weights = (
            context.make_array(kind)(context, builder, array)
            for kind, array in zip(signature.args, arrays, strict=False)
        )
        self._total = cgutils.alloca_once_value(builder, _ZERO)
        row_length = builder.extract_value(self._left.shape, 1)
        self.chunks_per_row = builder.udiv(row_length, _INDEX(LANES))

    def _load(self, pointer: Any, offset: Any) -> Any:
        return self._builder.load(self._builder.gep(pointer, [offset]), align=_ALIGNMENT)

    def _load_chunks(self, matrix: Any, place: Any, stride: Any, chunks: list[Any]) -> list[Any]:
        """Some chunks of the row of `matrix` that ``rows.flat[place]`` names."""
        builder = self._builder
        row = builder.zext(self._load(self._rows.data, place), _INDEX)
        as_vectors = builder.bitcast(matrix.data, _VECTOR.as_pointer())
        row_start = builder.gep(as_vectors, [builder.mul(row, stride)])
        return [self._load(row_start, chunk) for chunk in chunks]

    def _multiply_add(self, addend: Any, first: Any, second: Any) -> Any:
        product = self._builder.fmul(first, second, flags=_FUSED)
        return self._builder.fadd(addend, product, flags=_FUSED)

    def _in_all_lanes(self, number: Any) -> Any:
        in_first_lane = self._builder.insert_element(_ZERO, number, _INDEX(0))
        from_first_lane = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        return self._builder.shuffle_vector(in_first_lane, _ZERO, from_first_lane)

    def add_terms(self, stride: Any, chunks: list[Any]) -> None:
        """The loop over the terms, for some `chunks` of rows that are `stride` chunks long."""
        builder = self._builder
        nterm = builder.extract_value(self._weights.shape, 1)
        with cgutils.for_range(builder, nterm) as term:
            entry = builder.add(builder.mul(self._n, nterm), term.index)
            left_place = builder.mul(entry, _INDEX(2))
            right_place = builder.add(left_place, _INDEX(1))
            lefts = self._load_chunks(self._left, left_place, stride, chunks)
            rights = self._load_chunks(self._right, right_place, stride, chunks)
            dot = _ZERO
            for left, right in zip(lefts, rights, strict=True):
                dot = self._multiply_add(dot, left, right)
            weight = self._in_all_lanes(self._load(self._weights.data, entry))
            builder.store(self._multiply_add(builder.load(self._total), dot, weight), self._total)

    def sum_over_lanes(self) -> Any:
        """The result, added up in pairs."""
        builder = self._builder
        total = builder.load(self._total)
        sums = [builder.extract_element(total, _INDEX(lane)) for lane in range(LANES)]
        while len(sums) > 1:
            sums = [builder.fadd(a, b) for a, b in zip(sums[::2], sums[1::2], strict=True)]
        return sums[0]


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A switch on the rows' length, with an unrolled case for each short one."""
    emitter = _Emitter(context, builder, signature, arguments)
    done = builder.append_basic_block()
    long_rows = builder.append_basic_block()
    switch = builder.switch(emitter.chunks_per_row, long_rows)
    for nchunk in range(1, _UNROLLED + 1):
        case = builder.append_basic_block()
        switch.add_case(_INDEX(nchunk), case)
        builder.position_at_end(case)
        emitter.add_terms(_INDEX(nchunk), [_INDEX(chunk) for chunk in range(nchunk)])
        builder.branch(done)

    builder.position_at_end(long_rows)
    with cgutils.for_range(builder, emitter.chunks_per_row) as chunk:
        emitter.add_terms(emitter.chunks_per_row, [chunk.index])
    builder.branch(done)

    builder.position_at_end(done)
    return emitter.sum_over_lanes()


@intrinsic
def sum_of_dots(typing: Any, left: Any, right: Any, rows: Any, weights: Any, n: Any) -> Any:
    """The sum over k of ``weights[n, k] * (left[rows[n, k, 0]] @ right[rows[n, k, 1]])``.

    Only a Numba kernel can call it, and without `typing`, which Numba supplies. All arrays are
    row-major. No bounds are checked.

    Args:
        left: (any, length), with a length that is a multiple of `LANES`.
        right: (any, length).
        rows: (sums, terms, 2), as uint32.
        weights: (sums, terms).
        n: The sum that is wanted.
    """
    matrix = types.float64[:, ::1]
    signature = types.float64(matrix, matrix, types.uint32[:, :, ::1], matrix, types.intp)
    return signature, _emit
