"""The equations on a fixed mesh, without a network. Studies find only start values here."""

from ldnn_cli.basis.field import Field
from ldnn_cli.basis.mesh import Mesh
from ldnn_cli.operators.breakpoints import find_edges
from ldnn_cli.operators.collocation import collocation_grids
from ldnn_cli.operators.lowered import Lowered
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import System
from ldnn_cli.planning.subdivision import Subdivider
from ldnn_cli.problem.settings import Settings
from ldnn_cli.training.log import Log
from ldnn_cli.training.starts import nudged
from ldnn_cli.training.window import fineness


def first_mesh(lowered: Lowered, settings: Settings, log: Log) -> Mesh:
    edges = [
        find_edges(lowered, axis, settings.tolerance, log.deadline) for axis in range(len(lowered.domain))
    ]
    return Subdivider(lowered, edges).first_mesh()


def system_at(lowered: Lowered, field: Field, settings: Settings, log: Log) -> System:
    """With a quadrature that suits this field."""
    rule = fineness(lowered, settings, field.terms, verifying=False)
    sampler = Sampler(lowered, Field(field.mesh, nudged(field.coefficients)), rule, log.deadline)
    return System(sampler, collocation_grids(lowered, field.mesh, 0, field.terms), 0)
