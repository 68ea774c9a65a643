"""MAGNNETO: an agent on every link, and one graph neural network in each, set OSPF weights.

`episodes` holds the state that the agents change, `gnn` their network and `search` its use.
`distributed` runs the same with one object per link. `environment` and `training` teach it.

Bernárdez et al., "MAGNNETO: A Graph Neural Network-based Multi-Agent system for Traffic
Engineering".
"""
