"""Sum-product networks, and the questions that they answer, in plain floats."""
