"""MAGNNETO: ``ryu-manager controller.magnneto``, or ``pathloom controller magnneto``."""

from controller.app import App


class Magnneto(App):
    """Has the trained policy set weights for the measured matrix, and installs their ECMP."""

    algorithm = "magnneto"
