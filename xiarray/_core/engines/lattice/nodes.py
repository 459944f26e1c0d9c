"""The sums (W.1) and (W.2) at the nodes, and the way back from the nodes to the rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...._backend import Array, Arrays, Backend
from ...base.response import Response
from ..dense import DenseEngine
from ..engine import Engine
from ..grid.resolution import Resolution
from ..sums import RowFormulas, RowValues
from .row_window import REACH, RowWindow

# Four nodes to a bandwidth, and 40 for each polynomial, give even a lone Gaussian to 1e-10. The
# sums are mixtures of Gaussians, so no data can make them rougher.
DENSITY, POWERS = 4, 8
RESOLUTION = Resolution(1 / DENSITY, support=REACH * DENSITY, degree=POWERS - 1, stencil=40)


class NodeSums(NamedTuple):
    """Sums over the rows of a window, each as (samples, nodes)."""

    pairs: Array  # Of w_k w_l M_kl, over all k and l.
    w: Array
    wf: Array  # Of w_k times the lattice's factor.
    w2: Array | None = None  # The same two with w_k², if they were asked for.
    w2f: Array | None = None
    # If asked for, (samples, rows): at each row j, the sum of w_k (M_jk - M_kk).
    own: Array | None = None


@dataclass
class Lattice(ABC):
    """The nodes of one window.

    The `diagonal` of M and the `factor` have an entry for each row of the whole sample. The factor
    multiplies the weights in `NodeSums.wf`: M's row means for (M.3), and its diagonal for (D.4).
    """

    be: Backend
    window: RowWindow
    response: Response
    S: Array
    diagonal: Array
    factor: Array

    @abstractmethod
    def sums(self, squares: bool, own: bool = False) -> NodeSums:
        """For `own`, the factor must be the diagonal, and the `squares` are needed too."""

    @abstractmethod
    def interpolant(self, values: Array) -> Callable[[Array], Arrays]:
        """A function from some of the window's x to each of `values`, (samples, sums, nodes)."""

    def quadrature(self) -> tuple[Array, Array | None]:
        """Points and weights that sum a smooth function over the rows that the window answers for.

        With no weights, each point counts once.
        """
        return self.window.x, self.window.answers

    @staticmethod
    def completed(engine: Engine, formulas: RowFormulas, found: Arrays) -> RowValues:
        """With exact sums for the rows that are not trusted, as `DenseEngine.completed` does."""
        return engine.using(DenseEngine).completed(formulas, found, engine.sample.count < 0)

    @staticmethod
    def conditional_variance(engine: Engine) -> Array:
        """`RowValues.conditional_variance`."""
        return engine.using(DenseEngine).conditional_variance()
