"""GDDR: softmin routing of the next traffic matrix, learned from the past ones.

`algorithm` is the default policy, trained on the gradient of MLU. `thesis` holds the environment,
the four PPO policies and the experiments of Hope (2020).
"""
