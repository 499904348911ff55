"""Names for the types that recur."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array, ArrayLike

# An array on the host or on a device.
Numbers = Array | np.ndarray
# A number or a 0-d array, such as a loop's counter.
Scalar = Numbers | np.number | np.bool_ | float
# As users type them: a number, an array, or nested lists.
Values = ArrayLike | Sequence["Values"]
# A constant, a site array, or a function of position.
Coefficient = Values | Callable[[Array], Values]
