"""Proximal policy optimisation with generalised advantage estimation, for every method.

`policy` says what a policy must offer, `rollouts` plays it in Gymnasium environments, and `update`
improves it. `settings` alone imports no torch.

    ppo = Ppo(policy, PpoSettings())
    for seed in range(100):
        ppo.update([collect(policy, environments, steps=64, seed=seed)], seed)

Schulman et al., "Proximal Policy Optimization Algorithms", 2017.
"""
