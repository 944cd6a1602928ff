"""Functions of shared numbers, such as exp, log and division, built from `smpc.protocols`."""
