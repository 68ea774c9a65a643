"""RLSR-Routing: ``ryu-manager controller.rlsr``, or ``pathloom controller rlsr``."""

from controller.app import App


class Rlsr(App):
    """Learns each requested path by SARSA, and steers traffic along it by segment routing."""

    algorithm = "rlsr"
    # The learner uses all the time it is given, and meanwhile a link may be losing packets.
    seconds = 0.5
