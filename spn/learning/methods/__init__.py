"""The training methods, in floating point.

Each method's `fit` is what a site does with its own rows. Its `pool` is the cleartext reference of
what the holders then do on shares: it serves tests and benchmarks, and gives no privacy.
"""

from spn.learning.methods import average, joint, stack
from spn.learning.methods.interface import Method

METHODS: dict[str, Method] = {"stack": stack, "average": average, "joint": joint}
