"""MA-AC's agents on real switches.

==============  ============================================================================
``agent``       one switch's agent: probes and counters in, rules out, `rl.maac` in between
``neighbour``   one port's delay and loss
``messages``    the frames between agents, and between them and the central controller
``forwarding``  a policy as flow rules
``central``     the central controller's side: it briefs the agents, and hosts or starts them
``local``       a switch's own controller process, for the distributed mode
``views``       the REST routes
==============  ============================================================================
"""
