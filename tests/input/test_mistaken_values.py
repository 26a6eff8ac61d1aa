"""Other programs' keys, numbers that lack their unit, and absurd counts."""

import numpy as np
import pytest

from kspy.errors import InputError
from kspy.input import foreign_keys
from kspy.input.defaults import dotted
from kspy.input.job import keyword_settings
from kspy.input.settings import Settings

HELIUM = "atoms: He 0 0 0\n"


@pytest.mark.parametrize(
    ("key", "advice"),
    [
        ("ISPIN", "did you mean multiplicity"),
        ("efield", "no external electric field"),
        ("starting_magnetization(1)", "did you mean moments"),
        ("MeshCutoff", "did you mean cutoff"),
        ("encut", "no plane-wave basis"),
        ("eps_scf", "did you mean scf.tolerance"),
        ("timestp", "did you mean md.timestep"),
        ("lasph", "unknown key; `kspy init`"),
        ("lreal", "unknown key; `kspy init`"),
    ],
)
def test_a_foreign_key_gets_the_key_of_its_meaning_or_none(load, refused, key, advice):
    refused(advice, load, f"{HELIUM}{key}: 2")


def test_every_advised_key_exists():
    advised = {key for keys in foreign_keys._SAME_AS for key in keys.split(" or ")}
    assert advised <= dotted(Settings().model_dump()).keys()


@pytest.mark.parametrize(
    ("assignment", "example"),
    [
        ("electronic_temperature=0.2", "0.2 eV"),
        ("electronic_temperature=0.01", "0.01 Ry"),
        ("electronic_temperature=1", "1 eV"),
        ("md.timestep=0.002", "0.002 ps"),
        ("md.temperature=0.026", "0.026 K"),
    ],
)
def test_a_bare_number_in_another_programs_unit_needs_the_unit(load, refused, assignment, example):
    refused(f"give the unit.*`{example}`", load, HELIUM, assignment)


@pytest.mark.parametrize(("given", "kelvin"), [(0, 0), (10, 10), ("0.2 K", 0.2)])
def test_a_low_temperature_survives_being_recorded(given, kelvin):
    record = keyword_settings({"electronic_temperature": given}).model_dump(mode="json")
    assert Settings.model_validate(record).electronic_temperature == kelvin


@pytest.mark.parametrize("key", ["md.steps", "md.seed", "relax.max_steps", "scf.max_iterations"])
def test_an_absurd_count_is_refused(key):
    section, name = key.split(".")
    with pytest.raises(InputError, match=f"{key}: .*over the limit"):
        keyword_settings({section: {name: "1e300"}})


@pytest.mark.parametrize(
    "row", ["[1.23,-2.13,0]", "[1.23, -2.13,0]", "[1,-2,0]", "[+1,-.5,0]", "[1.,-2e0,0]"]
)
def test_a_cell_needs_no_spaces(load, row):
    cell = load(f"{HELIUM}cell: [{row},[1.23,2.13,0],[0,0,6.7]]").atoms.cell
    assert np.array_equal(cell[0], [float(word) for word in row[1:-1].split(",")])
