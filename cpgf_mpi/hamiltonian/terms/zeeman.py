"""The Zeeman term, for orbitals that declare their spin."""

from cpgf_mpi.lattices.lattice import Lattice

BOHR_MAGNETON = 5.7883818e-5
"""In eV/T."""


def with_zeeman(cell: Lattice, field: tuple[float, float, float], axes: int) -> Lattice:
    """The lattice with field · σ on each pair of spins. The field is in eV."""
    x, y, z = field
    here = (0,) * axes
    orbitals = list(cell.orbitals)
    values = {(hop.from_, hop.to, hop.cell): complex(*hop.value) for hop in cell.hoppings}
    for pair in cell.spin_pairs:
        for number, shift in zip(pair, (z, -z), strict=True):
            orbitals[number] = orbitals[number].unchecked(onsite=orbitals[number].onsite + shift)
        if x or y:
            up, down = (orbitals[number].name for number in pair)
            flip = values.get((up, down, here), 0) + values.pop((down, up, here), 0j).conjugate()
            values[up, down, here] = flip + complex(x, -y)
    hoppings = [
        {"from": start, "to": end, "cell": shift, "value": value}
        for (start, end, shift), value in values.items()
    ]
    return cell.model_copy(update={"orbitals": orbitals, "hoppings": hoppings})
