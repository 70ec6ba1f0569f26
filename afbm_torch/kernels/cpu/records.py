"""Moving LANES short records, which lie field after field in memory, to and from vectors.

A record is a complex number (two floats) or a *quad* (four). In registers each field is a vector.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from afbm_torch.kernels.cpu.simd import LANES, shuffle, vector_type


def _element(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _floats(context: Any, builder: Any, array_type: Any, array: Any, index: Any, size: int) -> Any:
    """A pointer to the `index`-th run of `size` floats."""
    start = _element(context, builder, array_type, array, builder.mul(index, index.type(size)))
    return builder.bitcast(start, ir.VectorType(ir.FloatType(), size).as_pointer())


def _indexed(context: Any, builder: Any, signature: Any, values: Any, fields: int) -> list[Any]:
    """Pointers to the records of a table that LANES int32 indices name."""
    table, indices, offset = values[:3]
    pointers = []
    for lane in range(LANES):
        at = builder.add(offset, offset.type(lane))
        index = builder.load(_element(context, builder, signature.args[1], indices, at))
        index = builder.zext(index, offset.type)
        pointers.append(_floats(context, builder, signature.args[0], table, index, fields))
    return pointers


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        lanes = list(range(2 * parts[0].type.count))
        parts = [
            shuffle(builder, a, b, lanes) for a, b in zip(parts[::2], parts[1::2], strict=True)
        ]
    return parts[0]


def _as_fields(context: Any, builder: Any, signature: Any, records: Any) -> Any:
    fields = signature.return_type.count
    lanes = (list(range(field, fields * LANES, fields)) for field in range(fields))
    parts = [shuffle(builder, records, records, own) for own in lanes]
    return context.make_tuple(builder, signature.return_type, parts)


def _as_records(builder: Any, vectors: Any) -> Any:
    parts = cgutils.unpack_tuple(builder, vectors)
    lanes = [field * LANES + lane for lane in range(LANES) for field in range(len(parts))]
    joined = _joined(builder, parts)
    return shuffle(builder, joined, joined, lanes)


def _loader(fields: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, chunk: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            start = _floats(
                context, builder, signature.args[0], values[0], values[1], fields * LANES
            )
            return _as_fields(context, builder, signature, builder.load(start, align=4))

        return types.UniTuple(vector_type, fields)(array, types.intp), emit

    return load


def _storer(fields: int) -> Any:
    @intrinsic
    def store(typing: Any, array: Any, chunk: Any, vectors: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            start = _floats(
                context, builder, signature.args[0], values[0], values[1], fields * LANES
            )
            builder.store(_as_records(builder, values[2]), start, align=4)

        return types.void(array, types.intp, types.UniTuple(vector_type, fields)), emit

    return store


def _gatherer(fields: int) -> Any:
    @intrinsic
    def gather(typing: Any, table: Any, indices: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = _indexed(context, builder, signature, values, fields)
            records = _joined(builder, [builder.load(pointer, align=4) for pointer in pointers])
            return _as_fields(context, builder, signature, records)

        return types.UniTuple(vector_type, fields)(table, indices, types.intp), emit

    return gather


# (array, chunk): the records from chunk · LANES on.
load_complex, load_quads = _loader(2), _loader(4)
store_complex, store_quads = _storer(2), _storer(4)
# (table, indices, offset): the records that indices[offset : offset + LANES] name.
gather_pairs, gather_quads = _gatherer(2), _gatherer(4)


@intrinsic
def add_quads(typing: Any, table: Any, indices: Any, offset: Any, vectors: Any) -> Any:
    """Add to the quads that `gather_quads` would read. An index may occur several times."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        records = _as_records(builder, values[3])
        for lane, pointer in enumerate(_indexed(context, builder, signature, values, 4)):
            own = shuffle(builder, records, records, list(range(4 * lane, 4 * lane + 4)))
            builder.store(builder.fadd(builder.load(pointer, align=4), own), pointer, align=4)

    return types.void(table, indices, types.intp, types.UniTuple(vector_type, 4)), emit
