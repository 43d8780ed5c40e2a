"""The equations on a fixed mesh, without a network. Studies find only start values here."""

from ldnn_cli.collocation.adaptivity.hp_refinement import Subdivider
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.mesh import Mesh
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.starts import nudged
from ldnn_cli.collocation.newton.window import fineness
from ldnn_cli.collocation.operators.breakpoints import find_edges
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.problem.settings import Settings


def first_mesh(lowered: Lowered, settings: Settings, context: Context) -> Mesh:
    edges = [
        find_edges(lowered, axis, settings.tolerance, context.clock.deadline)
        for axis in range(len(lowered.domain))
    ]
    return Subdivider(lowered, edges).first_mesh()


def system_at(lowered: Lowered, field: Field, settings: Settings, context: Context) -> System:
    """With a quadrature that suits this field."""
    rule = fineness(lowered, settings, field.terms, estimating=False)
    sampler = Sampler(lowered, Field(field.mesh, nudged(field.coefficients)), rule, context.clock.deadline)
    return System(sampler, collocation_grids(lowered, field.mesh, 0, field.terms), 0)
