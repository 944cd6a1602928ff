"""What a site's own people see and decide, beside its party. Commands and pages both use it."""
