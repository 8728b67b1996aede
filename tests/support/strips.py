"""A lattice in strips, all in one process, for holding engines to the reference."""

import itertools

import numpy as np

from cpgf_mpi.engines.base import Portion


class Strips:
    """Engines of one backend on the rows between `cuts`, with the halo exchange that the loop would
    do.
    """

    def __init__(self, backend, setup, storage, cuts=(), overlapped=False):
        self.backend, self.setup, self.overlapped = backend, setup, overlapped
        bounds = [0, *cuts, setup.system.geometry.rows]
        self.engines = [
            backend.engine(setup, range(*ends), storage) for ends in itertools.pairwise(bounds)
        ]

    def each(self, method, *arguments):
        return [getattr(engine, method)(*arguments) for engine in self.engines]

    def total(self, method, *arguments):
        return np.sum(self.each(method, *arguments), axis=0)

    def vector(self, name):
        return np.concatenate([engine.read(name, engine.strip) for engine in self.engines])

    def block(self, name, entry):
        chunks = ((engine, rows) for engine in self.engines for rows in engine.chunks(engine.strip))
        return np.concatenate([engine.read_block(name, entry, rows) for engine, rows in chunks])

    def set_vector(self, name, values):
        for engine in self.engines:
            engine.write(name, engine.strip, values[engine.strip.start : engine.strip.stop])

    def set_block(self, name, entry, values):
        for engine in self.engines:
            for rows in engine.chunks(engine.strip):
                engine.write_block(name, entry, rows, values[rows.start : rows.stop])

    def advance(self, steps):
        names = tuple(dict.fromkeys([steps.source.name, steps.source.partner.name]))
        if not self.overlapped:
            self._exchange(names, len(steps.coefficients))
            return self.total("advance", steps, Portion.WHOLE)
        sums = []
        self._exchange(
            names,
            len(steps.coefficients),
            lambda: sums.append(self.total("advance", steps, Portion.INTERIOR)),
        )
        return sums[0] + self.total("advance", steps, Portion.EDGES)

    def apply(self, operator, source, target):
        self._exchange((source.name,), 1)
        self.each("apply", operator, source, target)

    def _exchange(self, names, steps, meanwhile=lambda: None):
        depth = self.backend.halo_rows(self.setup.system, steps)
        if len(self.engines) == 1:
            self.each("wrap_halos", names, depth)
            meanwhile()
            return
        buffers = self.each("pack_halos", names, depth)
        meanwhile()
        for lower, upper in itertools.pairwise([*buffers, buffers[0]]):
            upper.incoming[0][...] = lower.outgoing[1]
            lower.incoming[1][...] = upper.outgoing[0]
        self.each("unpack_halos", names, depth)
