"""Where `pressure` and a changing cell can be used."""

from __future__ import annotations

from ase import Atoms

from kspy.input.settings import Settings
from kspy.input.source import Source


def require_cell(settings: Settings, atoms: Atoms, source: Source) -> None:
    """Refuse a molecule if the input asks for a pressure or for a cell that changes."""
    asking = {
        "pressure": settings.pressure is not None,
        "md.ensemble": settings.is_npt,
        "relax.cell": settings.relaxes_cell,
    }
    for key, asks in asking.items():
        if asks and not atoms.pbc.any():
            raise source.error(key, "a molecule has no cell; give a `cell`, or remove this.")


def check_pressure(settings: Settings, source: Source) -> None:
    """Refuse a pressure that would not act on the moving atoms, and a barostat that cannot."""
    if settings.pressure is not None:
        remedy = ", or remove `pressure`, as with --set pressure=null."
        if settings.task == "relax" and not settings.relaxes_cell:
            raise source.error(
                "pressure", f"it has no effect in a fixed cell; set `relax: {{cell: true}}`{remedy}"
            )
        if settings.task == "md" and not settings.is_npt:
            raise source.error(
                "pressure",
                f"it has no effect in the fixed cell of {settings.md.ensemble}; set "
                f"`md: {{ensemble: npt}}`{remedy}",
            )
    if settings.is_npt and settings.is_shadow:
        raise source.error(
            "md.propagation",
            "shadow does not work with `ensemble: npt`, since its density cannot follow the "
            "barostat's random steps; find the volume with converged, and then use nvt.",
        )
