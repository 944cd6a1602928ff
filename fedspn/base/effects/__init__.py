"""A regression between its options and its result: `request`, then `result` and its `wording`."""
