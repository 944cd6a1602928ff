"""Making a network give each patient's risk over time. `layout` describes such a model."""
