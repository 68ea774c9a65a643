"""Train Stable-Baselines3's PPO to set OSPF weights, in MAGNNETO's Gymnasium environment.

python examples/stable_baselines.py [NETWORK] [STEPS]
"""

import sys

import numpy as np
import torch
from stable_baselines3 import PPO

from pathloom import read_network
from rl.magnneto.environment import WeightEnv


def mean_final_mlu(agent: PPO, env: WeightEnv, episodes: int = 30) -> float:
    finals = []
    for seed in range(episodes):
        seen, info = env.reset(seed=1000 + seed)
        over = False
        while not over:
            seen, _, _, over, info = env.step(agent.predict(seen)[0])
        finals.append(info["mlu"])
    return float(np.mean(finals))


def main(name: str = "abilene", steps: str = "20000") -> None:
    torch.set_num_threads(1)
    network = read_network(name)
    env = WeightEnv(network, network.demands)
    agent = PPO("MlpPolicy", env, n_steps=512, n_epochs=4, gamma=0.7, learning_rate=3e-3, seed=0)
    print(f"MLU before training: {mean_final_mlu(agent, env):.3f}")
    agent.learn(int(steps))
    print(f"MLU after training: {mean_final_mlu(agent, env):.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
