"""NGR: a neural network guides each hop, and link reversal makes every packet arrive."""
