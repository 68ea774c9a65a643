"""MA-AC TE and Q-routing: an agent at every switch, which learns next hops from measured delay.

`agents` and `ranks` are the learners. `simulation` runs them in the packet simulator, and
`controller.agents` on switches.
"""
