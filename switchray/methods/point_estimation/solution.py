"""All that the optimisers found on one problem."""

from typing import NamedTuple

from switchray.likelihood.problem import Problem
from switchray.optimisation.multi_start import Optimum
from switchray.optimisation.objective import Objective, Points
from switchray.optimisation.profile import Profile


class Solution(NamedTuple):
    """The optimum, and the evidence that it is the global one."""

    problem: Problem
    objective: Objective
    local_optima: Points  # one for each start
    optimum: Optimum
    profiles: dict[int, Profile]  # by unknown
