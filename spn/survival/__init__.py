"""Time to an event, in floats: patients' follow-up, and what is estimated from it."""
