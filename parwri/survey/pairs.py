"""The source-receiver pairs that have a trace are stored as a list, or as one bit for each pair.

A list takes 8 bytes a trace. Where nearly every node records nearly every shot, bits take a
fiftieth of that. Both forms order the traces by source and then by receiver, and have the same
methods, which do as their namesakes in `Survey`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parwri.arrays import Array, Index, Mask

Shape = tuple[int, int]
_MOST_LISTED = 2**21  # up to this many traces, a list is always small enough
_MOST_PAIRS_PER_TRACE = 16  # up to this ratio, bits take at most half of a list's memory
_SLAB = 2**21  # pairs that are unpacked at once
_WORD = 64  # bits


def positions_in(keys: Index, wanted: Index) -> Index:
    """Return the index of each `wanted` key among the `keys`, or −1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    order = np.argsort(keys, kind="stable")
    places = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(keys[places] == wanted, places, -1)


def _renumbering(chosen: Index, count: int) -> Index:
    """Return the index of each of `count` stations among the `chosen`, or −1."""
    rows = np.full(count, -1, np.int32)
    rows[chosen] = np.arange(len(chosen))
    return rows


@dataclass(frozen=True, eq=False)
class PairList:
    """This lists each trace's `shot` and `receiver`, (n,), for a survey of `shape` (ns, nr)."""

    shape: Shape
    shot: Index
    receiver: Index

    @classmethod
    def of_mask(cls, shape: Shape, mask: Mask, first: int = 0) -> "PairList":
        """List the pairs of a `mask`, whose rows are the sources from the `first` on."""
        shot, receiver = (rows.astype(np.int32) for rows in np.nonzero(mask))
        return cls(shape, first + shot, receiver)

    @property
    def count(self) -> int:
        return len(self.shot)

    @property
    def nbytes(self) -> int:
        return self.shot.nbytes + self.receiver.nbytes

    @cached_property
    def starts(self) -> Index:
        return np.searchsorted(self.shot, np.arange(self.shape[0] + 1, dtype=self.shot.dtype))

    @cached_property
    def receiver_folds(self) -> Index:
        return np.bincount(self.receiver, minlength=self.shape[1])

    def slabs(self) -> list[slice]:
        """Return runs of consecutive sources whose traces are few enough to list."""
        return [slice(0, self.shape[0])]

    def whole(self) -> "PairList":
        return self

    def of(self, shots: slice) -> "PairList":
        """List the traces of these consecutive sources."""
        if shots.stop - shots.start == self.shape[0]:
            return self
        return self.where(slice(self.starts[shots.start], self.starts[shots.stop]))

    def where(self, kept: Mask | Index | slice) -> "PairList":
        return PairList(self.shape, self.shot[kept], self.receiver[kept])

    def find(self, shot: Index, receiver: Index) -> Index:
        width = np.array([self.shape[1]], np.int64)
        return positions_in(self.shot * width + self.receiver, shot * width + receiver)

    def _sorted(self) -> "PairList":
        return self.where(np.lexsort((self.receiver, self.shot)))

    def with_stations(self, shots: Index, stations: Index) -> "PairList":
        shot = _renumbering(shots, self.shape[0])[self.shot]
        receiver = _renumbering(stations, self.shape[1])[self.receiver]
        renumbered = PairList((len(shots), len(stations)), shot, receiver)
        return renumbered.where((shot >= 0) & (receiver >= 0))._sorted()

    def swapped(self) -> "PairList":
        return PairList((self.shape[1], self.shape[0]), self.receiver, self.shot)._sorted()


def slabs_of(shape: Shape) -> list[slice]:
    """Split the sources into consecutive runs whose tables of pairs are small."""
    step = max(_SLAB // max(shape[1], 1), 1)
    return [slice(first, min(first + step, shape[0])) for first in range(0, shape[0], step)]


def _bit_counts(words: Array) -> Index:
    """Count the set bits of each 64-bit word, by adding neighbouring counts in place."""
    masks = np.array([0x5555555555555555, 0x3333333333333333, 0x0F0F0F0F0F0F0F0F], np.uint64)
    for shift, mask in zip(np.array([1, 2, 4], np.uint64), masks, strict=True):
        words = (words & mask) + (words >> shift & mask)
    return (words * np.uint64(0x0101010101010101) >> np.uint64(56)).astype(np.int64)


def _unpacked(words: Array) -> Mask:
    """Unpack words (m, w) into bits (m, 64 w)."""
    return np.unpackbits(words.view(np.uint8), axis=1, bitorder="little").view(bool)


@dataclass(frozen=True, eq=False)
class PairBits:
    """Bit r % 64 of `words`[s, r // 64] says whether source s has a trace at receiver r."""

    shape: Shape
    words: Array

    @classmethod
    def of_masks(cls, shape: Shape, masks: Iterable[Mask]) -> "PairBits":
        """Pack one table of pairs for each of the `slabs_of` the shape."""
        octets = np.zeros((shape[0], -(-shape[1] // _WORD) * 8), np.uint8)
        for shots, mask in zip(slabs_of(shape), masks, strict=True):
            packed = np.packbits(mask, axis=1, bitorder="little")
            octets[shots, : packed.shape[1]] = packed
        return cls(shape, octets.view("<u8"))

    @cached_property
    def _before(self) -> Index:
        """This counts the traces before each word, and ends with the total."""
        return np.append(0, np.cumsum(_bit_counts(self.words)))

    @property
    def count(self) -> int:
        return int(self._before[-1])

    @property
    def nbytes(self) -> int:
        return self.words.nbytes + self._before.nbytes

    @cached_property
    def starts(self) -> Index:
        return self._before[np.arange(self.shape[0] + 1) * self.words.shape[1]]

    @cached_property
    def receiver_folds(self) -> Index:
        folds = np.zeros(self.shape[1], int)
        for shots in self.slabs():
            folds += self._mask(shots).sum(axis=0)
        return folds

    def slabs(self) -> list[slice]:
        return slabs_of(self.shape)

    def _mask(self, shots: slice | Index) -> Mask:
        return _unpacked(self.words[shots])[:, : self.shape[1]]

    def whole(self) -> PairList:
        """List all traces. A run never does so, because the list may not fit in memory."""
        return self.of(slice(0, self.shape[0]))

    def of(self, shots: slice) -> PairList:
        return PairList.of_mask(self.shape, self._mask(shots), shots.start)

    def _at(self, traces: Index) -> PairList:
        word = np.searchsorted(self._before, traces, side="right") - 1
        bit = np.empty(len(traces), int)
        for some in slabs_of((len(traces), _WORD)):
            seen = np.cumsum(_unpacked(self.words.ravel()[word[some], None]), axis=1, dtype=np.int8)
            bit[some] = np.argmax(seen > (traces[some] - self._before[word[some]])[:, None], axis=1)
        shot, column = np.divmod(word, max(self.words.shape[1], 1))
        return PairList(self.shape, shot.astype(np.int32), (_WORD * column + bit).astype(np.int32))

    def where(self, kept: Mask | Index | slice) -> "Pairs":
        if isinstance(kept, slice):
            return self._at(np.arange(*kept.indices(self.count)))
        if kept.dtype != bool:
            return self._at(kept)

        def mask(shots: slice) -> Mask:
            table = self._mask(shots).copy()
            table[table.copy()] = kept[self.starts[shots.start] : self.starts[shots.stop]]
            return table

        return self if kept.all() else pairs_of(self.shape, map(mask, self.slabs()))

    def find(self, shot: Index, receiver: Index) -> Index:
        word = shot.astype(np.int64) * self.words.shape[1] + receiver // _WORD
        bits, own = self.words.ravel()[word], np.uint64(1) << (receiver % _WORD).astype(np.uint64)
        return np.where(bits & own, self._before[word] + _bit_counts(bits & own - np.uint64(1)), -1)

    def with_stations(self, shots: Index, stations: Index) -> "Pairs":
        shape = len(shots), len(stations)
        if all(map(np.array_equal, (shots, stations), map(np.arange, self.shape))):
            return self

        def mask(rows: slice) -> Mask:
            parts = slabs_of((rows.stop - rows.start, self.shape[1]))
            return np.vstack([self._mask(shots[rows][part])[:, stations] for part in parts])

        return pairs_of(shape, map(mask, slabs_of(shape)))

    def swapped(self) -> "Pairs":
        shape, octets = (self.shape[1], self.shape[0]), self.words.view(np.uint8)

        def mask(receivers: slice) -> Mask:
            columns = np.arange(receivers.start, receivers.stop)
            return (octets[:, columns // 8] >> (columns % 8).astype(np.uint8) & 1).T.view(bool)

        return pairs_of(shape, map(mask, slabs_of(shape)))


Pairs = PairList | PairBits


def _suit_bits(shape: Shape, count: int) -> bool:
    return count > _MOST_LISTED and shape[0] * shape[1] <= _MOST_PAIRS_PER_TRACE * count


def pairs_of(shape: Shape, masks: Iterable[Mask]) -> Pairs:
    """Store the pairs in the form that suits them, given a mask for each of the `slabs_of`."""
    bits = PairBits.of_masks(shape, masks)
    if _suit_bits(shape, bits.count):
        return bits
    parts = [bits.of(shots) for shots in bits.slabs() or [slice(0, 0)]]
    shot = np.concatenate([part.shot for part in parts])
    return PairList(shape, shot, np.concatenate([part.receiver for part in parts]))


def compacted(listed: PairList) -> Pairs:
    """Turn a list into bits if it is large and bits take less memory."""
    shape = listed.shape
    if not _suit_bits(shape, listed.count):
        return listed

    def mask(shots: slice) -> Mask:
        table, some = np.zeros((shots.stop - shots.start, shape[1]), bool), listed.of(shots)
        table[some.shot - shots.start, some.receiver] = True
        return table

    return PairBits.of_masks(shape, map(mask, slabs_of(shape)))
