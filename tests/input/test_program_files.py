"""Other programs' files: their units, ghosts, charges, drawings and records."""

import gzip

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from program_files import (
    AIMS,
    BOX,
    N2,
    SITES,
    TRIPLE,
    castep,
    espresso,
    gaussian,
    gro,
    lammps,
    mol2,
    molfile,
    v3000,
)

from kspy.errors import InputError
from kspy.input.ghosts import labels_of

ETHANE = [("C", 0, 0, 0), ("C", 0.9, 0.9, 0.85)]
FLAT = [("C", 0, 0, 0), ("H", 1, 0, 0), ("H", -1, 0, 0), ("H", 0, 1, 0), ("H", 0, -1, 0)]
STAR = [(1, k, 1) for k in (2, 3, 4, 5)]
ABINIT = "acell 9 9 9\nrprim 1 0 0 0 1 0 0 0 1\nnatom 2 ntypat 1 typat 1 1\nznucl 7 \n"
CUBE = "a\nb\n2 0 0 0\n-1 9 0 0\n-1 0 9 0\n-1 0 0 9\n7 7 0 0 0\n7 7 0 0 1.0975\n0.0\n"
NITROGEN = [
    ("a.gjf", gaussian()),
    ("a.com", gaussian("opt\n Units(AU,Deg)")),
    ("a.gjf", gaussian("", "0,1 0,1", "N(Fragment=1, Iso=15) 0 0 0\n7,0,0.,0.,1.0975\n")),
    ("a.gjf", gaussian(rows="N1\nN2 N1 r\n\nr=2.074\n")),
    ("a.gjf", gaussian() + "--Link1--\n# geom=check\n\nt\n\n0 1\n\n"),
    ("a.inp", f"! PBE Bohrs\n*xyz 0 1\n{N2}*\n"),
    ("a.inp", "! PBE\n* int 0 1\nN 0 0 0 0 0 0\nN 1 0 0 1.0975 0 0\n*\n"),
    ("a.in", espresso()),
    ("pw.txt", espresso("A=1.0975", "alat", "N1 0 0 0\nN1 0 0 2*3^(-1)+1/3\n")),
    ("a.pwi", espresso("celldm(1)=20.74d0", "crystal", "N 0 0 0\nN 0 0 0.1\n", ibrav=1)),
    ("a.cell", castep()),
    ("coord", "$coord\n0 0 0 n\n0 0 2.074 n\n$end\n"),
    ("a.tmol", "$coord angs\n0 0 0 n\n0 0 1.0975 n\n$end\n"),
    ("coord", f"$coord frac\n0 0 0 n\n0 0 0.2074 n\n$periodic 3\n$lattice\n{BOX}$end\n"),
    ("geometry.in", AIMS),
    ("a.nwi", f"geometry units au\n{N2.replace('N', 'N1')}end\n"),
    ("a.abi", ABINIT + "xcart 0 0 0 0 0 1.0975 Angstrom\n"),
    ("a.cube", CUBE),
    ("a.xyz", f"2\nunits=bohr\n{N2}"),
    ("a.xyz", f"2\n# positions{{atomic_unit}}\n{N2}"),
    *((name, lammps()) for name in ("a.data", "a.lmp", "data.N2", "system")),
    ("a.data", lammps("LAMMPS data file via write_data, units = electron", z=2.074)),
    ("a.gro", gro()),
    ("a.gro", gro(["O", "H"]) + gro()),
    ("a.mol", molfile(SITES, TRIPLE)),
    ("a.sdf", molfile(ETHANE) + "$$$$\n" + v3000(SITES, TRIPLE) + "> <a>\n1\n\n$$$$\n"),
    ("a.mol2", mol2(ETHANE) + mol2([("N.1", *site[1:]) for site in SITES], TRIPLE)),
]


def short(value):
    return value[:12] if len(value) < 30 else str(len(value))


@pytest.mark.parametrize(("name", "text"), NITROGEN, ids=short)
def test_nitrogen_in_every_format_and_unit(read, name, text):
    atoms = read(name, text).atoms
    assert str(atoms.symbols) == "N2"
    assert atoms.get_distance(0, 1) == pytest.approx(1.0975, abs=1e-4)


def test_the_format_key(read, load, refused):
    job = read("a.xyz.gz", gzip.compress(lammps().encode()), "format=LAMMPS_data")
    assert str(job.atoms.symbols) == "N2" and job.record()["format"] == "lammps-data"
    assert len(read("a.cif", gro(), "format=gro").atoms) == 2
    refused("format: .*did you mean lammps-data", read, "a.b", lammps(), "format=lamps-data")
    refused("not a known format", read, "a.b", lammps(), "format=postgresql")
    refused("format: .*remove it", load, "atoms: He 0 0 0\nformat: xyz")


GHOSTS = ["O_ghost", "ghost-O", "GHOST_O", "O:", "bqO", "X-O", "@O", "O-Bq", "Gh(O)", "O_g", "O.gh"]
GHOSTS += ["O_empty", "empty-O", "O_Empty1", "Gh.O"]


DUMMIES = ["O_vac", "O_vacancy", "O-dum", "O_virtual", "O_float", "O(empty)", "O_g_2", "O_bsse"]


@pytest.mark.parametrize("label", GHOSTS)
def test_a_ghosts_label_makes_a_ghost(load, read, label):
    rows = f"{label} 0.0 0.0 0.0\nHe 0.0 0.0 3.0\n"
    found = [load(f"atoms: '{rows.replace(chr(10), ';')}'").atoms, read("a.xyz", f"2\n\n{rows}")]
    found.append(read("a.inp", f"* xyz 0 1\n{rows}*\n"))
    if label == "O-Bq":
        found.append(read("a.gjf", gaussian(rows=rows)))
    assert {labels_of(getattr(own, "atoms", own)) for own in found} == {("O_ghost", "He")}


@pytest.mark.parametrize("label", [*GHOSTS, "O :", "Bq", "X", "H1.25", "H.75", "H_0.5", *DUMMIES])
def test_no_label_of_a_ghost_or_pseudo_hydrogen_becomes_an_atom(load, read, refused, label):
    rows, pattern = f"{label} 0.0 0.0 0.0\nHe 0.0 0.0 3.0\n", "ghost|dummy|fractional"
    if label not in GHOSTS:
        refused(pattern, load, f"atoms: '{rows.replace(chr(10), ';')}'")
        refused(pattern, read, "a.xyz", f"2\n\n{rows}")
        refused(pattern, read, "a.inp", f"* xyz 0 1\n{rows}*\n")
    if label not in GHOSTS and " " not in label:
        refused(pattern, read, "a.gjf", gaussian(rows=rows))
    if " " not in label:
        refused(pattern, read, "a.nwi", f"geometry\n{rows}end\n")
        refused(pattern, read, "POSCAR", f"t\n1\n{BOX}{label}\n1\nDirect\n0 0 0\n")
        refused(pattern, read, "a.in", espresso(rows=rows))


@pytest.mark.parametrize(
    ("name", "text", "pattern"),
    [
        ("geometry.in", AIMS + "empty 0 0 3 O\n", "line 3: .*ghost"),
        ("a.xyz", "1\nProperties=species:S:1:pos:R:3:dummy:L:1\nO 0 0 0 T\n", "ghost"),
        ("a.cell", castep(rows=N2.replace("N", "N:ghost")), "ghost"),
        ("a.gro", gro(["OW", "MW"]), "dummy"),
        ("a.mol2", mol2([("Du.C", 0, 0, 0)]), "dummy"),
        ("a.in", espresso(rows=N2.replace("N", "H"), potential="H.75.upf"), "fractional"),
        ("a.gjf", gaussian(rows="H(Znuc=0.5) 0 0 0\n"), "fractional"),
        ("a.cell", castep("furlong"), "unit"),
        ("a.data", lammps("units = lj"), "no size"),
        ("a.data", lammps(mass="14.027"), "united atom"),
        ("a.sdf", molfile(SITES, TRIPLE, "2D"), "2D drawing"),
        ("a.mol", v3000(SITES, TRIPLE, "2D"), "2D drawing"),
        ("a.mol", molfile(FLAT, STAR, ""), "2D drawing"),
        ("a.mol2", mol2(FLAT, STAR), "2D drawing"),
        ("a.sdf", molfile(ETHANE, [(1, 2, 1)]), "implicit hydrogens"),
        ("a.sdf", molfile([("O", 0, 0, 0)]), "implicit hydrogens"),
        ("a.mol", v3000(SITES, [(1, 2, 2)]), "implicit hydrogens"),
        ("a.mol2", mol2(ETHANE, [(1, 2, 1)]), "implicit hydrogens"),
        ("a.gro", gro().replace("\n2\n", "\n4\n"), "truncated"),
        ("a.gro", gro().rpartition("0.9 0.9 0.9")[0], "truncated"),
        ("a.sdf", v3000(SITES, TRIPLE)[:-30], "truncated"),
        ("a.mol2", mol2(SITES, TRIPLE)[:-8], "truncated"),
        ("a.inp", f"* xyz 0 1\n{N2}", "truncated"),
        ("a.gjf", gaussian(rows="N\nN 1 r\n"), "truncated"),
    ],
    ids=short,
)
def test_refusals(read, refused, name, text, pattern):
    refused(pattern, read, name, text)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gjf", gaussian(state="2 3")),
        ("a.inp", f"* xyz 2 3\n{N2}*\n"),
        ("a.in", espresso("tot_charge=+2.0, tot_magnetization=2")),
        (
            "a.sdf",
            molfile(
                SITES,
                [(1, 2, 3)],
                more="M  CHG  2   1   1   2   1\nM  RAD  1   1   3\nM  RAD  1   2   1\n",
            ),
        ),
        ("a.mol", v3000(SITES, TRIPLE, more="CHG=1 RAD=2")),
        ("coord", "$coord\n0 0 0 n\n0 0 2 n\n$eht charge=2 unpaired=2\n$end\n"),
        ("a.nwi", f"charge 2\ngeometry\n{N2}end\ndft\n mult 3\nend\n"),
        *(
            ("a.xyz", f"2\n{c}\n{N2}")
            for c in (
                "2 3",
                "charge: 2, mult: 3",
                "total_charge=2 uhf=2",
                "charge=2 spin=3",
                "charge=2.0 spin=2",
                "triplet, charge +2",
            )
        ),
    ],
    ids=short,
)
def test_a_stated_charge_and_multiplicity_are_handed_on(parse, name, text):
    info = parse(name, text).info
    assert (info["charge"], info["multiplicity"]) == (2, 3)


@pytest.mark.parametrize(
    ("name", "record", "between"),
    [
        ("a.sdf", molfile(SITES, TRIPLE), "$$$$\n"),
        ("a.mol2", mol2(SITES, TRIPLE), ""),
        ("a.gro", gro(["N", "N"]), ""),
        ("a.gjf", gaussian(), "--Link1--\n"),
        ("a.inp", f"* xyz 0 1\n{N2}*\n", "$new_job\n"),
        ("a.nwi", f"geometry\n{N2}end\n", "\n"),
    ],
    ids=short,
)
def test_records_are_frames(read, name, record, between):
    first = record.replace(" N ", "Ar ") if name == "a.gro" else record.replace("N ", "Ar ")
    assert "Using frame 2" in read(name, first + between + record).notes[0]
    assert str(read(name, first + between + record, "frame=-1").atoms.symbols) == "N2"
    assert str(read(name, first + between + record, "frame=1").atoms.symbols) == "Ar2"


def test_a_force_fields_names_follow_the_bonds(read):
    places = [(0, 0, 0), (0.096, 0, 0), (0, 0.143, 0), (0.4, 0, 0), (0, 0, 0.4), (0.4, 0.4, 0)]
    atoms = read("a.gro", gro(["OXT", "HOA", "CAA", "SOD", "CLA", "CAL"], places)).atoms
    assert atoms.get_chemical_symbols() == ["O", "H", "C", "Na", "Cl", "Ca"]


def test_a_double_bond_that_is_written_as_single_lacks_no_hydrogen(read):
    sites = [("C", 0, 0, 0), ("O", 0, 0, 1.2), ("H", 0.94, 0, -0.58), ("H", -0.94, 0, -0.58)]
    assert len(read("a.mol", molfile(sites, STAR[:3])).atoms) == 4


@pytest.mark.parametrize(
    ("ibrav", "parameters", "expected"),
    [
        (2, "A=4", bulk("Ar", "fcc", 4)),
        (3, "A=4", bulk("Ar", "bcc", 4)),
        (5, "A=3, cosAB=0.5", bulk("Ar", "fcc", 3 * 2**0.5)),
        (-5, "A=3, cosAB=0.5", bulk("Ar", "fcc", 3 * 2**0.5)),
        (-9, f"A=4, B={4 * 3**0.5}, C=6", bulk("Ar", "hcp", 4, c=6)),
        (91, f"A=6, B=4, C={4 * 3**0.5}", bulk("Ar", "hcp", 4, c=6)),
        (4, "A=4, C=6", bulk("Ar", "hcp", 4, c=6)),
    ],
)
def test_bravais_lattices_of_pw_x(read, ibrav, parameters, expected):
    cell = read("a.in", espresso(parameters, ibrav=ibrav)).atoms.cell
    assert np.allclose(
        cell.niggli_reduce()[0].cellpar(), expected.cell.niggli_reduce()[0].cellpar()
    )


def test_an_isolated_system_of_pw_x_is_a_molecule(read):
    assert not read("a.in", espresso("assume_isolated='mt'")).atoms.pbc.any()


@pytest.mark.parametrize(
    ("title", "overrides", "speed"),
    [("units = real", [], 2), ("t", [], 2e-3), ("t", ["md.velocity_unit=Ang/fs"], 2)],
)
def test_lammps_velocities(read, title, overrides, speed):
    text = lammps(title, more="\nVelocities\n\n1 0 0 2\n2 0 0 0\n")
    atoms = read("a.data", text, "task=md", *overrides).atoms
    assert atoms.get_velocities()[0, 2] * units.fs == pytest.approx(speed, rel=1e-6)


@settings(
    derandomize=True, max_examples=100, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(st.sampled_from(NITROGEN), st.randoms(use_true_random=True))
def test_a_damaged_file_is_refused_or_gives_finite_atoms(read, sample, random):
    name, text = sample
    start = random.randrange(len(text))
    patch = random.choice(["", " ", "\n", "0", "-", "nan", "²", "(", "*", "1e308"])
    try:
        atoms = read(
            name, text[:start] + patch + text[start + random.choice([0, 1, 5, 999]) :]
        ).atoms
    except InputError as error:
        assert str(error).isprintable()
    else:
        assert len(atoms) and np.isfinite(atoms.positions).all()
