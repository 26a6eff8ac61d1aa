"""What follows an SCF that does not converge."""

import re

from ase import Atoms
from ase.build import bulk
from running import Case


def test_the_retry_of_a_cautious_scf_takes_other_steps(tmp_path, capsys):
    iron = Atoms("Fe", cell=bulk("Fe").cell, pbc=True).repeat((2, 1, 1))
    keys = {"moments": {"Fe": 2.5}, "kpoints": [2, 2, 2], "scf": {"max_iterations": 3}}
    assert Case(tmp_path, iron, task="md", cutoff=100, **keys).run() == 3
    energies = re.findall(r"(?m)^ +\d +(-\d+\.\d+)", capsys.readouterr().out)
    assert len(energies) == 6 and energies[0] == energies[3]
    assert abs(float(energies[1]) - float(energies[4])) > 1e-5


def test_a_metal_at_zero_kelvin_gets_its_advice_soon_and_no_retry(tmp_path, capsys):
    case = Case(tmp_path, bulk("Al"), kpoints=[6, 6, 6], electronic_temperature=0, task="relax")
    assert case.run("basis=DZVP-MOLOPT-SR-GTH") == 3 and case.results["scf_iterations"] <= 12
    told = capsys.readouterr().err
    assert "give an electronic_temperature above zero" in told and "once more" not in told
