"""Means, standard deviations and quartiles for a Table 1, and the flow of patients."""
