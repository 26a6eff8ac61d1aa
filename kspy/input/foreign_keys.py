"""The keys of VASP, Quantum ESPRESSO, CP2K, SIESTA, ABINIT, GPAW and ASE, and kspy's for them."""

from __future__ import annotations

import re

#: kspy's key, and other programs' words for the same, in lower case and without punctuation.
_SAME_AS = {
    "xc": "functional gga inputdft xcfunctional xcauthors ixc method metagga",
    "cutoff": "ecutrho meshcutoff relcutoff gridcutoff densitycutoff",
    "mesh": "gpts ngx ngy ngz ngxf ngyf ngzf nr1 nr2 nr3 ngfft grid meshsizes",
    "kpoints": "kpts kgrid kmesh kspacing kgamma koffset ngkpt shiftk kgridmonkhorstpack "
    "kgridcutoff kpointsmpgrid kpointmpgrid monkhorstpack gamma",
    "electronic_temperature": "sigma degauss tsmear width smearingwidth electrontemperature kt",
    "smearing": "ismear occupations occupationfunction occopt smear",
    "multiplicity": "spin ispin nspin nsppol spinpol spinpolarized spinpolarised uks lsd mult "
    "multip nupdown totmagnetization totalspin spintotal fixspin spinfix unrestricted hund",
    "moments": "magmom magmoms startingmagnetization dminitspin spinat magnetization "
    "initialmagmoms initialmoment",
    "charge": "nelect totcharge netcharge totalcharge cellcharge",
    "hubbard_u": "u ldau ldauu ldauj ldaul ldautype ldaplusu hubbard dftplusu uminusj dftu "
    "ldauproj dftuproj",
    "dispersion": "ivdw vdw vdwcorr vdwpotential london dftd3 d3",
    "dipole_correction": "ldipol idipol dipol dipfield dipolelayer slabdipolecorrection "
    "surfacedipolecorrection",
    "basis": "basisset basissetfilename paobasis paobasissize",
    "orbital_radius": "paoenergyshift energyshift",
    "pseudo": "potcar potential potentialfilename pseudodir pseudopotential pseudopotentials "
    "pseudos setups pp",
    "precision": "prec epsdefault accuracy",
    "solver": "algo ialgo diagonalization solutionmethod eigensolver ot",
    "structure": "geometry poscar coordfilename file filename xyz",
    "atoms": "coord coords coordinates positions atomicpositions",
    "cell": "lattice abc acell box cellparameters latticevectors latticeconstant ibrav celldm pbc "
    "periodic",
    "repeat": "supercell multipleunitcell",
    "fixed": "constraints constraint fixedatoms fixatoms geometryconstraints selectivedynamics "
    "frozen freeze",
    "masses": "pomass amass amu",
    "task": "ibrion calculation runtype mdtypeofrun ionmov job",
    "properties": "lorbit lcharg lvtot lvhar nedos writemullikenpop",
    "pressure": "pstress press externalpressure targetpressure mdtargetpressure",
    "scf.tolerance": "ediff convthr epsscf dmtolerance scfdmtolerance convergence toldfe tolvrs",
    "scf.max_iterations": "nelm electronmaxstep maxscf maxscfiterations maxiter",
    "scf.mixing": "amix bmix mixingbeta mixer dmmixingweight scfmixerweight",
    "scf.history": "mixingndim nbroyden dmnumberpulay scfmixerhistory maxmix",
    "relax.fmax": "ediffg forcconvthr maxforce mdmaxforcetol tolmxf",
    "relax.cell": "isif celldofree mdvariablecell optcell cellopt",
    "relax.max_steps or md.steps": "nsw nstep nsteps ntime mdsteps mdnumcgsteps",
    "md.timestep": "dt potim dtion mdlengthtimestep",
    "md.temperature": "tebeg teend tempw temperaturek mdinitialtemperature mdtargettemperature",
    "md.ensemble": "mdalgo smass thermostat barostat iontemperature",
    "md.thermostat_time": "timecon taut friction",
}
#: What to say of the words that no key of kspy's stands for.
_WITHOUT_KEY = {
    "kspy has no plane-wave basis, so `basis` sets the accuracy; `cutoff` is that of the density's "
    "grid, and is best left out": "encut ecut ecutwfc cutoffenergy",
    "kspy applies no external electric field; remove it": "efield tefield lelfield eamp edir "
    "electricfield externalelectricfield periodicefield field external",
    "kspy has only collinear spin, with no spin-orbit coupling; remove it": "lsorbit lspinorb soc "
    "spinorbit lnoncollinear noncolin noncollinear noncollinearspin saxis",
    "kspy has no solvent model; remove it": "lsol solvent solvation sccs cosmo pcm",
    "kspy has no exact exchange; remove it": "lhfcalc aexx hfscreen exxfraction hf",
    "kspy chooses the number of levels itself; remove it": "nbands nbnd nband addedmos "
    "numberofeigenstates",
    "kspy divides the work among the ranks itself; remove it": "ncore npar kpar npool parallel",
    "a run is continued by `kspy run --restart`; remove it": "istart icharg restart restartmode "
    "scfguess dmusesavedm",
    "`kspy run -o FOLDER` says where the output goes; remove it": "outdir prefix project "
    "projectname systemlabel systemname output",
}
_ADVICE = {
    word: f"did you mean {key}?" for key, words in _SAME_AS.items() for word in words.split()
} | {word: f"{advice}." for advice, words in _WITHOUT_KEY.items() for word in words.split()}


def foreign_advice(name: str) -> str | None:
    """What to write in place of another program's key; None if the name is no such key."""
    return _ADVICE.get(re.sub(r"\(.*|[-_. ]", "", name.lower()))
