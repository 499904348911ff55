from . import initial as initial
from . import plot as plot
from ._chain import Chain as Chain
from ._comparison import Comparison as Comparison
from ._comparison import compare as compare
from ._discretize import discretize as discretize
from ._discretize import steps_for as steps_for
from ._lattice import Lattice as Lattice
from ._planning import lattice_for as lattice_for
from ._problem import Problem as Problem
from ._results import Ensemble as Ensemble
from ._results import Solution as Solution
from ._solver import solve as solve
from ._tensor import rotated_tensor as rotated_tensor
from ._walk import walk as walk

__version__: str
