"""Small files of other programs, most of them of a nitrogen molecule."""

N2 = "N 0.0 0.0 0.0\nN 0.0 0.0 2.074\n"  # in bohr; 1.0975 Ang
BOX = "10 0 0\n0 10 0\n0 0 10\n"


def gaussian(route="units=bohr", state="0 1", rows=N2):
    return f"%chk=a\n#p b3lyp/6-31g(d) {route}\n\nunits=ang\n\n{state}\n{rows}\n"


def espresso(system="", card="bohr", rows=N2, potential="N.upf", ibrav=0):
    return (
        f" &control\n outdir='./a/'\n/\n &System\n ibrav={ibrav}, nat=2, ntyp=1 {system} /\n"
        f"ATOMIC_SPECIES\n{rows.split()[0]} 14 {potential}\n"
        + (f"CELL_PARAMETERS {card}\n{BOX}" if ibrav == 0 else "")
        + f"ATOMIC_POSITIONS {{{card}}}\n{rows}K_POINTS gamma\n"
    )


def castep(unit="a0", rows=N2):
    return (
        f"%BLOCK LATTICE_CART\n{BOX}%ENDBLOCK LATTICE_CART\n"
        f"%BLOCK POSITIONS_ABS\n{unit}\n{rows}%ENDBLOCK POSITIONS_ABS\n"
    )


def lammps(title="t", mass="14.007", z=1.0975, more=""):
    box = "".join(f"0 9 {x}lo {x}hi\n" for x in "xyz")
    return (
        f"{title}\n\n2 atoms\n1 atom types\n\n{box}\nMasses\n\n1 {mass}\n\n"
        f"Atoms # atomic\n\n1 1 0 0 0\n2 1 0 0 {z}\n{more}"
    )


def molfile(sites, bonds=(), mark="3D", more=""):
    rows = [f"{x:10.4f}{y:10.4f}{z:10.4f} {name:3} 0  0" for name, x, y, z in sites]
    rows += [f"{a:3}{b:3}{order:3}  0" for a, b, order in bonds]
    counts = f"{len(sites):3}{len(bonds):3}  0  0  0  0  0  0  0  0999 V2000"
    return "\n".join(["m", f"    kspy  0101000000{mark}", "", counts, *rows, more + "M  END\n"])


def v3000(sites, bonds=(), mark="3D", more=""):
    rows = ["BEGIN CTAB", f"COUNTS {len(sites)} {len(bonds)} 0 0 0", "BEGIN ATOM"]
    rows += [f"{k} {n} {x} {y} -\nM  V30 {z} 0 {more}" for k, (n, x, y, z) in enumerate(sites, 1)]
    rows += ["END ATOM", "BEGIN BOND", *(f"1 {order} {a} {b}" for a, b, order in bonds), "END BOND"]
    body = "".join(f"M  V30 {row}\n" for row in [*rows, "END CTAB"])
    return (
        f"m\n    kspy  0101000000{mark}\n\n  0  0  0     0  0            999 V3000\n{body}M  END\n"
    )


def mol2(sites, bonds=(), charge=0.0):
    rows = [
        f"{k} {n[0]}{k} {x} {y} {z} {n} 1 M {charge}" for k, (n, x, y, z) in enumerate(sites, 1)
    ]
    links = [f"1 {a} {b} {order}" for a, b, order in bonds]
    head = f"@<TRIPOS>MOLECULE\nm\n{len(sites)} {len(bonds)}\nSMALL\nUSER_CHARGES\n\n@<TRIPOS>ATOM"
    return "\n".join([head, *rows, "@<TRIPOS>BOND", *links, ""])


def gro(names=("N1", "NAB"), places=((0, 0, 0), (0, 0, 0.10975)), box="0.9 0.9 0.9"):
    rows = [
        f"    1LIG  {name:>5}    1{x:10.5f}{y:10.5f}{z:10.5f}"
        for name, (x, y, z) in zip(names, places, strict=True)
    ]
    return "\n".join(["t", str(len(rows)), *rows, box, ""])


SITES, TRIPLE = [("N", 0, 0, 0), ("N", 1.0975, 0, 0)], [(1, 2, 3)]
AIMS = "atom 0 0 0 N\natom 0 0 1.0975 N\n"
