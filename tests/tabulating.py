"""A GTH potential written out as the tables of UPF and psp8, and Gaussians as an orb file."""

import math
from functools import partial

import numpy as np
from ase.data import atomic_numbers
from scipy.special import erf

from kspy.system.library import load_pseudopotential

LINEAR, LOGARITHMIC = 0.01 * np.arange(800), np.exp(np.arange(-7, 3.5, 0.0125))


def local(pseudo, r):
    x = np.maximum(r, 1e-12) / pseudo.local_radius
    ionic = -pseudo.charge * erf(x / math.sqrt(2)) / (x * pseudo.local_radius)
    return ionic + np.exp(-(x**2) / 2) * np.polyval(pseudo.local_coefficients[::-1], x**2)


def projectors(channel, r):
    """r times each one of Hartwigsen, Goedecker and Hutter's eq. 3."""
    for i in range(len(channel.coupling)):
        order = channel.l + 2 * i + 1.5
        norm = math.sqrt(2 / math.gamma(order)) / channel.radius**order
        yield norm * r ** (channel.l + 2 * i + 1) * np.exp(-0.5 * (r / channel.radius) ** 2)


def _numbers(values):
    return "\n".join(
        " ".join(f"{v:.12E}" for v in values[i : i + 4]) for i in range(0, len(values), 4)
    )


def _parts(pseudo, r):
    from scipy.linalg import block_diag

    betas = [(c.l, values) for c in pseudo.channels for values in projectors(c, r)]
    return betas, 2 * block_diag(*(c.coupling for c in pseudo.channels))


def upf(symbol, pseudo, r=LINEAR, core=None, **header):
    betas, coupling = _parts(pseudo, r)
    header = {
        "element": symbol,
        "pseudo_type": "NC",
        "functional": "PBE",
        "core_correction": "T" if core else "F",
        "z_valence": pseudo.charge,
        "mesh_size": len(r),
        "number_of_proj": len(betas),
        **header,
    }
    tags = [("PP_R", "", r), ("PP_LOCAL", "", 2 * local(pseudo, r))]
    tags += [(f"PP_BETA.{i}", f'angular_momentum="{l}"', f) for i, (l, f) in enumerate(betas, 1)]
    tags += [("PP_DIJ", "", coupling.ravel()), *[("PP_NLCC", "", core and core(r))] * bool(core)]
    body = "".join(f"<{name} {more}>\n{_numbers(v)}\n</{name}>\n" for name, more, v in tags)
    attributes = "\n".join(f'{key}="{value}"' for key, value in header.items())
    return (
        f'<UPF version="2.0.1">\n<PP_INFO>\n</PP_INFO>\n<PP_HEADER {attributes}/>\n{body}</UPF>\n'
    )


def first_upf(symbol, pseudo, r=LOGARITHMIC, core=None, kind="NC"):
    betas, coupling = _parts(pseudo, r)
    shells = [f"2{'SPDF'[l]} {l} {n}.00" for l, n in enumerate(pseudo.electrons) if n]
    header = [
        "0 Version Number",
        f"{symbol} Element",
        f"{kind} Kind of pseudopotential",
        f"{'T' if core else 'F'} Nonlinear Core Correction",
        "SLA PW PBX PBC PBE Exchange-Correlation functional",
        f"{pseudo.charge}.000 Z valence",
        "0.0 Total energy",
        "0.0 0.0 Suggested cutoffs",
        "1 Max angular momentum component",
        f"{len(r)} Number of points in mesh",
        f"{len(shells)} {len(betas)} Number of Wavefunctions, Number of Projectors",
        "Wavefunctions nl l occ",
        *shells,
    ]
    pairs = [f"{i + 1} {j + 1} {coupling[i, j]:.12E}" for i, j in np.argwhere(np.triu(coupling))]
    tags = [("PP_HEADER", "\n".join(header)), ("PP_R", _numbers(r))]
    tags += [("PP_NLCC", _numbers(core(r)))] if core else []
    tags.append(("PP_LOCAL", _numbers(2 * local(pseudo, r))))
    tags += [
        ("PP_BETA", f"{i} {l} Beta L\n{len(f)}\n{_numbers(f)}") for i, (l, f) in enumerate(betas, 1)
    ]
    tags.append(("PP_DIJ", "\n".join([f"{len(pairs)} Number of nonzero Dij", *pairs])))
    return "".join(
        f"<{n}>\n{text}\n</{n}>\n" for n, text in [*tags, ("PP_RHOATOM", _numbers(0 * r))]
    )


def psp8(symbol, pseudo, r=LINEAR, core=None, switch=0):
    def table(*columns):
        rows = enumerate(zip(r, *columns, strict=True), 1)
        return [f"{i} " + " ".join(f"{v:.13E}".replace("E", "D") for v in row) for i, row in rows]

    counts = {c.l: len(c.coupling) for c in pseudo.channels}
    lines = [
        "a tabulated GTH potential",
        f"{atomic_numbers[symbol]}.0 {pseudo.charge}.0 250101 zatom,zion,pspd",
        f"8 11 {max(counts, default=0)} 4 {len(r)} 0 pspcod,pspxc,lmax,lloc,mmax,r2well",
        f"{r[-1]} {int(bool(core))}.0 0.0 rchrg fchrg qchrg",
        " ".join(str(counts.get(l, 0)) for l in range(5)) + " nproj",
        f"{switch} extension_switch",
    ]
    for channel in pseudo.channels:
        values, vectors = np.linalg.eigh(channel.coupling)
        lines += [
            " ".join(map(str, [channel.l, *values])),
            *table(*vectors.T @ list(projectors(channel, r))),
        ]
    lines += ["4", *table(local(pseudo, r))]
    return (
        "\n".join(lines + (table(4 * np.pi * core(r), *np.zeros((4, len(r)))) if core else []))
        + "\n"
    )


def orb(symbol, shells, r=LINEAR, spare=0):
    """The last `spare` orbitals are not announced."""
    momenta = [shell.l for shell in shells]
    told = momenta[: len(momenta) - spare]
    lines = [f"Element {symbol}", f"Radius Cutoff(a.u.) {r[-1]}", f"Lmax {max(told)}"]
    lines += [f"Number of {'SPDF'[l]}orbital--> {told.count(l)}" for l in range(max(told) + 1)]
    lines += ["SUMMARY END", f"Mesh {len(r)}", f"dr {r[1]}"]
    for index, shell in enumerate(shells):
        values = r**shell.l * (np.exp(-np.outer(r**2, shell.exponents)) @ shell.coefficients)
        lines += ["Type L N", f"0 {shell.l} {momenta[:index].count(shell.l)}", _numbers(values)]
    return "\n".join(lines) + "\n"


FORMATS = {
    "upf": upf,
    "log.upf": partial(upf, r=LOGARITHMIC),
    "1.upf": first_upf,
    "psp8": psp8,
}


def gth(symbol):
    return load_pseudopotential(symbol, "GTH-PBE")


def folder_of(folder, suffix, symbols, **options):
    for symbol in symbols:
        (folder / f"{symbol}.{suffix}").write_text(FORMATS[suffix](symbol, gth(symbol), **options))
    return str(folder)


#: Willand et al., J. Chem. Phys. 138, 104109 (2013), in CP2K's format.
NLCC = """
C NLCC-q4
2 2
0.31478662 2 -6.92377020 0.96359690
NLCC 1
0.274399357915869 1 58.7058349842360
2
0.30228391 1 9.57595383
0.36878252 1 -0.00996437
Si NLCC-q4
2 2
0.33000000 2 -0.07845999 -0.79378214
NLCC 1
0.442792079831528 1 38.1776559763904
2
0.42179461 2 2.87392223 0.02558827
2.59458148
0.48800255 1 2.47962806
"""
