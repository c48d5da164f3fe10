"""The labels and rotations that blocks carry."""

import logging

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.pulseq.tables import SeqFile, Table
from tmussels.io.raw.quaternions import rotation_matrices
from tmussels.mrd.messages import Array
from tmussels.settings import quoted, read_number

log = logging.getLogger(__name__)

_KNOWN = ("LABELSET", "LABELINC", "ROTATIONS", "TRIGGERS", "DELAYS", "RF_SHIMS")  # the last three move no sample
_MOST_PER_BLOCK = 256


class Extensions:
    def __init__(self, file: SeqFile, blocks: Table) -> None:
        self._file, self._n_blocks = file, len(blocks)
        for name in file.words("RequiredExtensions"):
            if name not in _KNOWN:
                raise InputError(f"it requires the extension {quoted(name)}, which is not supported")
        for name in file.extensions:
            if name not in _KNOWN:
                log.warning("ignoring the sequence's extension %s, which is not supported", quoted(name))
        links, owners = file.table("EXTENSIONS"), np.flatnonzero(blocks["ext"])
        ids, found = blocks["ext"][owners], [np.empty((2, 0), int)]
        while len(owners):  # one step along every block's list
            if len(found) > _MOST_PER_BLOCK:
                raise InputError(f"a block's list of extensions is over the limit of {_MOST_PER_BLOCK}")
            rows = links.rows(ids)
            found.append(np.stack([owners, rows]))
            ids = links["next"][rows]
            owners, ids = owners[ids != 0], ids[ids != 0]
        self._owners, rows = np.concatenate(found, 1)
        self._types, self._refs = links["type"][rows], links["ref"][rows]
        if len(undefined := np.setdiff1d(self._types, list(file.extensions.values()))):
            raise InputError(f"it uses an extension of type {undefined[0]:g}, which it does not define; is it cut?")

    def rotations(self) -> tuple[Array, Array]:
        """Matrices [rotation, axis, channel], of which the first does not turn, and each block's [block]."""
        table = self._file.table("extension ROTATIONS", "w x y z")
        quaternions = np.column_stack([np.append(name == "w", table[name]) for name in "wxyz"])
        lengths = np.linalg.norm(quaternions, axis=1, keepdims=True)
        if not lengths.all():
            raise InputError("one of its rotations is all zeros")
        blocks, rows = self._uses("ROTATIONS", table)
        rotation_of = np.zeros(self._n_blocks, int)
        rotation_of[blocks] = rows + 1
        return rotation_matrices(quaternions / lengths), rotation_of

    def labels(self, blocks: Array) -> dict[str, Array]:
        """The value [block] of each label in these blocks. Within a block, a label is set before it is raised."""
        sets, raises = self._directives("LABELSET"), self._directives("LABELINC")
        labels, nothing = {}, (np.empty(0, int), np.empty(0))
        for name in {*sets, *raises}:
            (set_at, values), (raised_at, steps) = sets.get(name, nothing), raises.get(name, nothing)
            raised = np.append(0, np.cumsum(np.bincount(raised_at, steps, self._n_blocks)))  # before each block
            latest = np.searchsorted(set_at, blocks, "right")
            labels[name] = np.append(0, values - raised[set_at])[latest] + raised[blocks + 1]
        return labels

    def _directives(self, extension: str) -> dict[str, tuple[Array, Array]]:
        """By label: the blocks [directive], rising, and the values [directive]."""
        lines = self._file.lines(f"extension {extension}")
        for words in lines:
            if len(words) != 3 or None in map(read_number, words[:2]):
                raise InputError(f"extension {extension} has the line {quoted(' '.join(words))}, which is no label")
        ids, values = (np.array([read_number(words[n]) for words in lines], float) for n in (0, 1))
        blocks, rows = self._uses(extension, Table(f"extension {extension}", {"id": ids}))
        names = np.array([words[2] for words in lines], str)[rows]
        return {name: (blocks[names == name], values[rows[names == name]]) for name in np.unique(names).tolist()}

    def _uses(self, extension: str, table: Table) -> tuple[Array, Array]:
        """The blocks [use] that have this extension, rising, and its rows [use] in the table."""
        own = np.flatnonzero(self._types == self._file.extensions.get(extension, np.nan))
        own = own[np.argsort(self._owners[own], kind="stable")]
        return self._owners[own], table.rows(self._refs[own])
