"""A sum of short dot products in vector registers, for Numba kernels.

Numba vectorises only long loops, so this one is written in LLVM's portable vector type.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

#: The rows' length must be a multiple of this.
LANES = 8
#: Rows of up to this many vectors get a loop of their own; a loop over them is three times slower.
_UNROLLED = 9
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), cgutils.intp_t
_ZERO, _FUSED = ir.Constant(_VECTOR, None), ("contract", "nsz")


def _emit_sum(
    builder: Any, arrays: list[Any], n: Any, stride: Any, chunks: Any, total: Any
) -> None:
    """The loop over the terms, for the vectors `chunks` of rows that are `stride` vectors long."""
    *matrices, rows, weights = arrays
    count = builder.extract_value(weights.shape, 1)

    def load(pointer: Any, offset: Any) -> Any:
        return builder.load(builder.gep(pointer, [offset]), align=4)

    with cgutils.for_range(builder, count) as term:
        entry, sides = builder.add(builder.mul(n, count), term.index), []
        for side, matrix in enumerate(matrices):
            row = load(rows.data, builder.add(builder.add(entry, entry), _INDEX(side)))
            start = builder.mul(builder.zext(row, _INDEX), stride)
            vectors = builder.gep(builder.bitcast(matrix.data, _VECTOR.as_pointer()), [start])
            sides.append([load(vectors, k) for k in chunks])
        dot = _ZERO
        for left, right in zip(*sides, strict=True):
            dot = builder.fadd(dot, builder.fmul(left, right, flags=_FUSED), flags=_FUSED)
        weight = builder.insert_element(_ZERO, load(weights.data, entry), _INDEX(0))
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        dot = builder.fmul(dot, builder.shuffle_vector(weight, _ZERO, first_lane), flags=_FUSED)
        builder.store(builder.fadd(builder.load(total), dot, flags=_FUSED), total)


def _emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    arrays = [context.make_array(signature.args[k])(context, builder, values[k]) for k in range(4)]
    total, done = cgutils.alloca_once_value(builder, _ZERO), builder.append_basic_block()
    stride = builder.udiv(builder.extract_value(arrays[0].shape, 1), _INDEX(LANES))
    switch = builder.switch(stride, longer := builder.append_basic_block())
    for count in range(1, _UNROLLED + 1):
        switch.add_case(_INDEX(count), case := builder.append_basic_block())
        builder.position_at_end(case)
        _emit_sum(builder, arrays, values[4], _INDEX(count), list(map(_INDEX, range(count))), total)
        builder.branch(done)
    builder.position_at_end(longer)
    with cgutils.for_range(builder, stride) as chunk:
        _emit_sum(builder, arrays, values[4], stride, [chunk.index], total)
    builder.branch(done)
    builder.position_at_end(done)
    lanes = [builder.extract_element(builder.load(total), _INDEX(k)) for k in range(LANES)]
    while len(lanes) > 1:
        lanes = [builder.fadd(a, b) for a, b in zip(lanes[::2], lanes[1::2], strict=True)]
    return lanes[0]


@intrinsic
def sum_of_dots(typing: Any, left: Any, right: Any, rows: Any, weights: Any, n: Any) -> Any:
    """The sum over k of ``weights[n, k] * (left[rows[n, k, 0]] @ right[rows[n, k, 1]])``.

    All arrays are row-major, and `rows` is uint32. No bounds are checked.
    """
    matrix = types.float64[:, ::1]
    return types.float64(matrix, matrix, types.uint32[:, :, ::1], matrix, types.intp), _emit
