"""The optimiser: ``ryu-manager controller.optimal``, or ``pathloom controller optimal``."""

from controller.app import App


class Optimal(App):
    """Routes the whole matrix to within a proven gap of the least possible MLU."""

    algorithm = "optimal"
