"""GDDR as Hope (2020) has it: one weight per link, softmin per pair, and PPO policies."""
