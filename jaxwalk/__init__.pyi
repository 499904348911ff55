from . import initial as initial
from . import plot as plot
from ._chain import Chain as Chain
from ._comparison import Comparison as Comparison
from ._comparison import compare as compare
from ._discretize import discretize as discretize
from ._discretize import steps_for as steps_for
from ._fitting import Fit as Fit
from ._fitting import FitError as FitError
from ._fitting import fit_tensor as fit_tensor
from ._io.arrays import read_array as read_array
from ._io.netcdf import load as load
from ._io.nifti import TensorVolume as TensorVolume
from ._io.nifti import read_tensors as read_tensors
from ._lattice import Lattice as Lattice
from ._noise import Noise as Noise
from ._noise import predict_noise as predict_noise
from ._planning import lattice_for as lattice_for
from ._problem import Problem as Problem
from ._results import Ensemble as Ensemble
from ._results import Solution as Solution
from ._sensitivity import Sensitivity as Sensitivity
from ._sensitivity import sensitivity as sensitivity
from ._solver import solve as solve
from ._tensor import rotated_tensor as rotated_tensor
from ._walk import walk as walk

__version__: str
