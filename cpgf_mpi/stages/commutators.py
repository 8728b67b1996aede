"""The stage that applies the commutator of x with a function of H."""

from dataclasses import dataclass

from cpgf_mpi.engines.base import Engine, Pass, Portion, Vector
from cpgf_mpi.hamiltonian.operators import Commutator, Operator
from cpgf_mpi.stages.base import Stage, Tally
from cpgf_mpi.stages.matrices import COPY_COST
from cpgf_mpi.stages.recursions import ACCUMULATION_COST, Recursion, forward_coefficients
from cpgf_mpi.stages.series import Series

_W = Vector("w")
WORKING_VECTORS = 5


@dataclass(frozen=True)
class FilterCommutator(Stage):
    """output ← Σ c_n [x, T_n(h)] v for each (output, series) of `outputs`, with x along `axis`.

    w_n = [x, T_n(h)] v obeys w_n+1 = 2h w_n - w_n-1 + 2 [x, h] v_n, beside v_n = T_n(h) v. That
    needs K and never x, so it is right on a torus. `vector` and its partner are overwritten.
    """

    name: str
    vector: Vector
    axis: int
    outputs: tuple[tuple[str, Series], ...]
    unstrained: bool = False
    """Whether x is the position that a site had before any strain."""

    @property
    def steps(self) -> int:
        return max(max(series.count for _, series in self.outputs) - 1, 1)

    @property
    def vector_names(self) -> tuple[str, ...]:
        return *self.halos, "scratch", *(name for name, _ in self.outputs)

    @property
    def halos(self) -> tuple[str, ...]:
        return self.vector.name, self.vector.partner.name, _W.name, _W.partner.name

    @property
    def operators(self) -> tuple[Operator, ...]:
        return (Commutator((self.axis,), self.unstrained),)

    @property
    def sums(self) -> dict[str, tuple[int, ...]]:
        return {self.name: (self.steps + 1, 2)}

    @property
    def norms(self) -> str:
        return self.name

    @property
    def cost(self) -> float:
        return 2.5 * COPY_COST + ACCUMULATION_COST * len(self.outputs)

    def begin(self, engine: Engine, tally: Tally) -> None:
        Recursion(self.name, self.vector).begin(engine, tally)
        for name in (_W.name, _W.partner.name, *(name for name, _ in self.outputs)):
            engine.clear(Vector(name))

    def run(self, engine: Engine, tally: Tally, first: int, count: int, portion: Portion) -> None:
        v = self.vector.after(first)
        w = _W.after(first)
        coefficients = forward_coefficients(first, 1)
        # A step subtracts w_n-1, so the source term goes into that with the opposite sign.
        engine.apply(self.operators[0], v, Vector("scratch"))
        engine.add(w.partner.name, -coefficients[0] / engine.setup.scale.bound, "scratch")
        weights = {name: series.terms(first + 1, first + 2) for name, series in self.outputs}
        engine.advance(Pass(w, coefficients, accumulate=weights), Portion.WHOLE)
        tally.add(self.name, (first + 1, 0), engine.advance(Pass(v, coefficients), Portion.WHOLE))
